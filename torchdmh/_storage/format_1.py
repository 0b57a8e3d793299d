"""Reads pickles of format 1, which are the private objects of version 0.1 as they were.

A module that has gone since is imported as a stand-in, whose classes only hold their attributes. A
class that is still there is used in the same way. Each function here takes its own attributes out
of an object's, and gives their state in format 2.
"""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from .versions import State

_GONE = {
    "torchdmh": "_checkpoint",
    "torchdmh._engine": "agreement run trust vigil warmup",
    "torchdmh._engine.warmup": "tuning",
    "torchdmh._target": "cost distributions spectral",
    "torchdmh.pyro": "_batching _centring _isolation _program _records",
}
# By package: names that have left a module which is still there, and where they are now, if at all.
_MOVED = {
    "torchdmh": {"_diagnostics.Summary": "_summary:Summary"},
    "torchdmh.pyro": {
        "_report.SensitivityReport": "_report.report:SensitivityReport",
        "_report._ByTerm": "_report.lookup:OldByTerm",
        **dict.fromkeys(("_report.Powers", "_sample._pointwise", "_sensitivity._Scaled"), ""),
    },
}


class Relic:
    """An object, a named tuple, a member of an enum or a function of version 0.1."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Any:
        relic = super().__new__(cls)
        relic.arguments = arguments
        return relic

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        # A method, which pickle looks up on its object.
        return Relic(self)

    def __call__(self) -> None:
        """``functools.partial`` only holds what can be called."""


def _relic_class(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    # This one is in the user's own distributions, where it stood for True.
    return type(name, (), {"__new__": lambda _: True}) if name == "_Deferred" else Relic


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        parent, _, last = name.rpartition(".")  # type: ignore[assignment]
        gone = last in _GONE.get(parent, "").split()
        return ModuleSpec(name, self, is_package=name in _GONE) if gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _relic_class


sys.meta_path[:] = [x for x in sys.meta_path if type(x).__module__ != __name__] + [_Finder()]


def add_old_names(package: str) -> None:
    for old, new in _MOVED[package].items():
        module, name = old.split(".")
        value = resolve_name(f"{package}.{new}") if new else Relic
        setattr(sys.modules[f"{package}.{module}"], name, value)


def _fields(relic: Any, names: str) -> Any:
    return None if relic is None else {name: vars(relic)[name] for name in names.split()}


def _settings(settings: Any) -> State:
    return _fields(
        settings,
        "num_steps warmup proposal horizon compile progress max_meeting_time speculate thin",
    )


def _program(program: Any) -> State:
    runner, roles = (
        program.runner,
        "PRIOR LIKELIHOOD JACOBIAN MISSING SUMMED_OUT DETERMINISTIC NONE",
    )
    parameters, _, constraints = runner.isolated._added
    records = [
        _fields(x, "name shape plates owner reparametrised as_written reported mixed wide padded")
        | {
            "role": roles.split()[x.role.arguments[0] - 1],
            "place": _fields(x.place, "begin shape dtype"),
        }
        for x in program.records.values()
    ]
    return {
        **_fields(runner, "model args kwargs"),
        **_fields(program, "branches nesting device"),
        "exempt": [rule.arguments for rule in runner.exempt],
        "parameters": {name: (value, constraints[name]) for name, value in parameters.items()},
        "records": records,
    }


def _model(model: Any, start: Any) -> State:
    model = vars(model)
    if model["decode"] is None:
        return {"log_prob": model["log_prob"]}
    centring = model["centring"]
    written = model if centring is None else vars(centring.written)
    return {
        "program": _program(written["decode"].args[0].arguments[0]),
        "example": start[0] if centring is None else centring.frames.batching.probe[0][0],
        "prior": written["groups"]["log_prior"].args[0].args[1],
        "centring": _fields(centring, "moving c"),
    }


def chains(attributes: State) -> State:
    run, _ = attributes.pop("_run"), attributes.pop("_device")
    density, verdict = vars(run.stepper.density), run.verdict
    agreement = "steps time least_time column memory mixed apart strays drift stuck"
    tape = "chains steps dim width seed first_step chain_ids states proposals log_prob"
    return {
        **_fields(run.stepper.density, "layout start first_chain"),
        **_fields(run, "origin work"),
        "model": _model(density["model"], density["start"]),
        "context": _fields(density["context"], "keys tensors"),
        "exempt": [rule.arguments for rule in density["_exempt"]],
        "spectral_vectors": density["steady"].vectors,
        "reaches": density["axes"].reaches,
        "pools": density["axes"]._pools,
        "cost": _fields(density["eager_cost"], "call fixed row row_bytes factor"),
        "settings": _settings(run.settings),
        "proposal": run.stepper.proposal,
        "tape": _fields(run.tape, f"{tape} proposed_log_prob log_ratio log_uniform outcome"),
        "fingerprint": (run.fingerprint.inputs, run.fingerprint.values),
        "verdict": verdict
        and _fields(verdict, "settled gave_up adapted longest_time")
        | {"agreement": _fields(verdict.agreement, agreement)},
        "repeated": run.vigil.repeated,
        "found": {x: vars(run)[x] for x in ("meeting_times", "control", "doubt") if x in vars(run)},
    }


def annealed(attributes: State) -> State:
    result = _fields(attributes.pop("_result"), "log_weights draws acceptance_rate targets history")
    return {"result": result, "dtype": attributes.pop("_dtype")}


def sampler(attributes: State) -> State:
    memory = attributes.pop("_memory")
    tuning = memory.tuning
    del attributes["_codec"], attributes["_vigil"], attributes["_warn"]
    return {
        "settings": _settings(attributes.pop("_settings")),
        "layout": attributes.pop("_layout"),
        "context": attributes.pop("_default_context")[0],
        "memory": _fields(memory, "init seed calls states context"),
        "tuning": tuning
        and _fields(tuning, "steps tril ceiling")
        | {"modes": _fields(tuning.modes, "weights means trils")},
    }


def report(attributes: State) -> State:
    functional, powers = vars(attributes.pop("_functional")), attributes.pop("_powers")
    known = "layout", "dtype", "moves", "values", "means", "_f", "_probed"
    estimates = {name: attributes.pop(f"_{name}") for name in ("mean", "sd", "of_means", "of_sds")}
    del attributes["_layout"], attributes["_prior"], attributes["_likelihood"]
    return {
        **estimates,
        "method": _fields(powers.method, "estimator keep control"),
        "f": {name: functional[name] for name in known} | {"has_f": functional.get("has_f", True)},
        "cost": _fields(functional["cost"], "call fixed row row_bytes factor"),
    }
