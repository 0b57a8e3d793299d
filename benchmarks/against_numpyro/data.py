"""Simulated data, as NumPy arrays that both sides read. ``size`` multiplies its amount."""

from __future__ import annotations

from typing import Any

import numpy as np

Data = dict[str, Any]
ODE_STEP = 0.25


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)


def eight_schools(size: int = 1) -> Data:
    rng, error = _rng(), np.tile(np.linspace(9, 18, 8), size)
    return {"error": error, "y": rng.normal(rng.normal(4, 4, len(error)), error)}


def logistic(size: int = 1) -> Data:
    rng = _rng()
    x = rng.normal(size=(750 * size, 7))
    return {"x": x, "y": 1.0 * (rng.logistic(size=len(x)) < x @ rng.normal(0, 0.7, 7) + 0.3)}


def _hierarchy(groups: int, rows: int) -> Data:
    rng = _rng()
    group, x = rng.integers(groups, size=rows), 1.0 * (rng.random(rows) < 0.2)
    y = rng.normal(rng.normal(1.5, 0.35, groups)[group] - 0.7 * x, 0.75)
    return {"groups": groups, "group": group, "x": x, "y": y}


def hierarchy(size: int = 1) -> Data:
    return _hierarchy(85, 919 * size)


def large_hierarchy(size: int = 1) -> Data:
    return _hierarchy(386, 12_000 * size)


def item_response(size: int = 1) -> Data:
    rng = _rng()
    logits = rng.lognormal(0, 0.3, 20) * (rng.normal(size=(100 * size, 1)) - rng.normal(size=20))
    return {"y": 1.0 * (rng.logistic(size=logits.shape) < logits)}


def arma(size: int = 1) -> Data:
    noise, y = _rng().normal(0, 0.5, 200 * size), [0.0]
    for t in range(1, len(noise)):
        y.append(0.2 + 0.7 * y[-1] + 0.3 * noise[t - 1] + noise[t])
    return {"y": np.array(y)}


def hidden_markov(size: int = 1) -> Data:
    rng = _rng()
    state = (rng.random(400 * size) < 0.1).cumsum() % 2
    return {"y": 1.0 * rng.poisson(np.array([2.0, 7.0])[state])}


def runge_kutta(state: tuple[Any, Any], rates: Any) -> tuple[Any, Any]:
    """One step of the logarithms of prey and predators, given with their library's ``exp``."""
    (a, b, c, d, exp), (u, v), h = rates, state, ODE_STEP
    slope = lambda u, v: (a - b * exp(v), d * exp(u) - c)
    k1 = slope(u, v)
    k2 = slope(u + h / 2 * k1[0], v + h / 2 * k1[1])
    k3 = slope(u + h / 2 * k2[0], v + h / 2 * k2[1])
    k4 = slope(u + h * k3[0], v + h * k3[1])
    du, dv = (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i] for i in (0, 1))
    return u + h / 6 * du, v + h / 6 * dv


def predator_prey(size: int = 1) -> Data:
    states = [(0.5, -0.5)]
    for _ in range(40 * size):
        states.append(runge_kutta(states[-1], (0.7, 1.0, 0.9, 0.8, np.exp)))
    return {"y": _rng().normal(states[1:], 0.2)}


NAMES = (
    "eight_schools",
    "logistic",
    "hierarchy",
    "large_hierarchy",
    "item_response",
    "arma",
    "hidden_markov",
    "predator_prey",
)
