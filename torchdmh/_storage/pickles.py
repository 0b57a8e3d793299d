"""Pickles of ``Chains``, ``Annealed`` and a ``Sampler``: tensors, numbers and public names.

A reader calls none of the user's functions, whose own objects may not be whole yet.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

from .._annealing.run import Result
from .._diagnostics.agreement import Agreement
from .._diagnostics.schedule import Schedule
from .._diagnostics.verdict import Verdict
from .._engine.primal import Stepper
from .._errors import WarnOnce
from .._graph.cost import Cost
from .._kernels.records import Tape
from .._run.run import Run, Settings
from .._target.axes import Axes
from .._target.checks import Fingerprint
from .._target.density import Density
from .._target.layout import Context
from .._target.model import Model
from .._torch.distributions import Rule
from .._warmup.tuning import Tuning
from ..proposals._jump import Modes
from . import format_1
from .checkpoints import Memory
from .versions import FORMAT, State, check_version, fields_of

_KEY = "_torchdmh"


def packed(attributes: State, own: list[str], state: State) -> State:
    """The object's ``own`` attributes give way to ``state``. Any that a user has set stay."""
    others = {name: value for name, value in attributes.items() if name not in own}
    return {**others, _KEY: {"format": FORMAT, **state}}


def unpacked(
    attributes: State, name: str, upgrade: Callable[[State], State]
) -> tuple[State, State]:
    """The other attributes, and the state in today's format."""
    attributes = dict(attributes)
    state = (
        attributes.pop(_KEY) if _KEY in attributes else {"format": FORMAT, **upgrade(attributes)}
    )
    check_version(state["format"], f"This stored {name}")
    return attributes, state


def _pyro() -> Any:
    # It loads an extra.
    return importlib.import_module(f"{__package__}.pyro")


def _verdict(verdict: Verdict) -> State:
    state = {name: value for name, value in fields_of(verdict).items() if name != "of_draws"}
    return {**state, "agreement": verdict.agreement and fields_of(verdict.agreement)}


def write_chains(attributes: State) -> State:
    run: Run = attributes["_run"]
    run.check_draws()
    density, model, verdict = run.density, run.density.model, run.verdict
    state = {
        "model": {"log_prob": model.log_prob}
        if type(model) is Model
        else _pyro().write_model(model),
        "layout": density.layout,
        "context": fields_of(density.context),
        "start": density.start,
        "first_chain": density.first_chain,
        "exempt": [tuple(rule) for rule in density.exempt],
        "spectral_vectors": density.frozen.vectors,
        "reaches": density.axes.reaches,
        "pools": density.axes.pools,
        "cost": fields_of(density.eager_cost),
        "settings": fields_of(run.settings),
        "proposal": run.stepper.proposal,
        "tape": fields_of(run.tape),
        "fingerprint": (run.fingerprint.inputs, run.fingerprint.values),
        # The graph of the start cannot travel.
        "origin": run.origin.detach(),
        "verdict": verdict and _verdict(verdict),
        "work": run.work,
        "repeated": run.schedule.repeated,
        "found": {x: vars(run)[x] for x in ("meeting_times", "control", "doubt") if x in vars(run)},
    }
    return packed(attributes, ["_run", "_device"], state)


def read_chains(attributes: State) -> State:
    """Compiled code does not travel, so the density runs eagerly."""
    attributes, state = unpacked(attributes, "Chains", format_1.chains)
    stored, context, start = state["model"], Context(**state["context"]), state["start"]
    model = (
        Model(stored["log_prob"]) if "log_prob" in stored else _pyro().read_model(stored, context)
    )
    density = Density(model, state["layout"], context, start, state["first_chain"])
    density.exempt = frozenset(Rule(*rule) for rule in state["exempt"])
    density.frozen.vectors, density.eager_cost = state["spectral_vectors"], Cost(**state["cost"])
    density.axes = Axes(state["reaches"], start, state["pools"])
    settings, tape, verdict = Settings(**state["settings"]), Tape(**state["tape"]), state["verdict"]
    density.needs_grad, agreement = tape.width > tape.dim, verdict and verdict["agreement"]
    inputs, values = state["fingerprint"]
    run = Run(
        settings,
        Stepper(density, state["proposal"], settings.speculate),
        tape,
        Fingerprint("log_prob", density.of_chains, inputs, values, is_foreign=True),
        state["origin"],
        verdict and Verdict(**{**verdict, "agreement": agreement and Agreement(**agreement)}),
        state["work"],
        False,
        Schedule(repeated=state["repeated"]),
    )
    vars(run).update(state["found"])
    return {**attributes, "_run": run, "_device": tape.states.device}


def write_annealed(attributes: State) -> State:
    # Its graph cannot travel.
    result = {**fields_of(attributes["_result"]), "history": None}
    return packed(
        attributes, ["_result", "_dtype"], {"result": result, "dtype": attributes["_dtype"]}
    )


def read_annealed(attributes: State) -> State:
    attributes, state = unpacked(attributes, "Annealed", format_1.annealed)
    return {**attributes, "_result": Result(**state["result"]), "_dtype": state["dtype"]}


def write_sampler(attributes: State) -> State:
    memory, tuning = attributes["_memory"], attributes["_memory"].tuning
    state = {
        "settings": fields_of(attributes["_settings"]),
        "layout": attributes["_layout"],
        "context": attributes["_default_context"][0],
        "memory": {**fields_of(memory), "tuning": None},
        "tuning": tuning
        and {**fields_of(tuning), "modes": tuning.modes and fields_of(tuning.modes)},
    }
    own = ["_settings", "_layout", "_default_context", "_memory", "_schedule", "_warn"]
    return packed(attributes, own, state)


def read_sampler(attributes: State) -> State:
    attributes, state = unpacked(attributes, "Sampler", format_1.sampler)
    if tuning := state["tuning"]:
        tuning = Tuning(**{**tuning, "modes": tuning["modes"] and Modes(**tuning["modes"])})
    return {
        **attributes,
        "_settings": Settings(**state["settings"]),
        "_layout": state["layout"],
        "_default_context": [state["context"]],
        "_memory": Memory(**{**state["memory"], "tuning": tuning}),
        # What was checked belongs to the functions of the process that checked it.
        "_schedule": Schedule(repeated=True),
        "_warn": WarnOnce(),
    }
