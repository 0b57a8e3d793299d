"""Pickles of Pyro models and of reports. A model is recorded again when it is next needed."""

from __future__ import annotations

import pickle

import torch

from .._estimators.functional import Functional
from .._estimators.gradient import Estimate
from .._estimators.method import Method
from .._estimators.windows import Windows
from .._graph.cost import Cost
from .._target.layout import Context
from .._torch.distributions import Rule
from ..pyro._model.batching import Batching
from ..pyro._model.centring import Centring
from ..pyro._model.model import PyroModel
from ..pyro._model.program import Program
from ..pyro._model.records import Place, Record, Role, Runner
from . import format_1
from .pickles import packed, unpacked
from .versions import State, fields_of

_OF_F = "layout", "dtype", "moves", "values", "means", "_f", "_probed", "has_f"


def write_model(model: PyroModel) -> State:
    program, centring = model.batching.program, model.centring
    runner, records = program.runner, program.records.values()
    stored = {
        "model": runner.model,
        "args": runner.args,
        "kwargs": runner.kwargs,
        "exempt": [tuple(rule) for rule in runner.exempt],
        # Pyro gives a parameter a weak reference, which cannot be pickled.
        "parameters": {
            name: (value.detach().requires_grad_() if vars(value) else value, constraint)
            for name, (value, constraint) in runner.parameters.items()
        },
        "records": [
            fields_of(x) | {"role": x.role.name, "place": x.place and fields_of(x.place)}
            for x in records
        ],
        "branches": program.branches,
        "nesting": program.nesting,
        "device": program.device,
    }
    return {
        "program": stored,
        "example": model.batching.example,
        "prior": model.prior,
        "centring": centring and {"moving": centring.moving, "c": centring.c},
    }


def read_model(state: State, context: Context) -> PyroModel:
    stored, centring = state["program"], state["centring"]
    exempt = frozenset(Rule(*rule) for rule in stored["exempt"])
    runner = Runner(stored["model"], stored["args"], stored["kwargs"], exempt, stored["parameters"])
    runner.device = stored["device"]
    records = {
        x["name"]: Record(
            **x | {"role": Role[x["role"]], "place": x["place"] and Place(**x["place"])}
        )
        for x in stored["records"]
    }
    program = Program(runner, records, stored["branches"], stored["nesting"], stored["device"])
    batching = Batching(program, state["example"], context)
    return PyroModel(
        batching,
        state["prior"],
        centring and Centring(batching, **centring),
    )


def write_report(attributes: State) -> State:
    """An ``f`` that cannot be pickled is replaced by its values."""
    functional = attributes["_functional"]
    f = {name: getattr(functional, name) for name in _OF_F}
    try:
        pickle.dumps(f["_f"])
    except (pickle.PicklingError, AttributeError, TypeError):
        f |= {"_f": None, "has_f": False}
    state = {name: attributes[f"_{name}"] for name in ("mean", "sd")}
    # The columns of the two powers, and then those of the terms.
    for name, *parts in zip(
        ("of_means", "of_sds"), attributes["_powers"], attributes["_terms"], strict=True
    ):
        state[name] = Estimate(*(torch.cat(x, 1) for x in zip(*parts, strict=True)))
    state |= {
        "method": fields_of(attributes["_method"]),
        "estimator": attributes["_estimator"],
        "f": f,
        "cost": fields_of(functional.cost),
    }
    own = ["_functional", "_method", "_estimator", "_layout", "_mean", "_sd", "_powers", "_terms"]
    own += "_causes", "by_site", "hyperparameters", "influence"
    return packed(attributes, own, state)


def read_report(attributes: State) -> State:
    attributes, state = unpacked(attributes, "SensitivityReport", format_1.report)
    functional, run = object.__new__(Functional), attributes["chains"]._run
    vars(functional).update(state["f"], run=run, lag=0, windows=Windows.of(run), _compiled=None)
    functional.cost = Cost(**state["cost"])
    attributes |= {f"_{name}": state[name] for name in ("mean", "sd")}
    for name, columns in (("_powers", slice(2)), ("_terms", slice(2, None))):
        both = state["of_means"], state["of_sds"]
        attributes[name] = [Estimate(*(x[:, columns] for x in estimate)) for estimate in both]
    attributes.pop("by_site", None)
    attributes["_estimator"] = state.get("estimator", state["method"]["estimator"])
    return {**attributes, "_functional": functional, "_method": Method(**state["method"])}
