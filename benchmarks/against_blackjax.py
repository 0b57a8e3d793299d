"""Body fat: torchdmh beside jitted BlackJAX."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

import torchdmh as dmh

from . import bodyfat
from .common import accuracy, report, report_accuracy

jax.config.update("jax_enable_x64", True)
_density = partial(bodyfat.density, jnp, jnp.asarray(bodyfat.X), jnp.asarray(bodyfat.Y))
_log_prob = partial(_density, theta=0.0)
# Warm-up would learn about these step sizes; fixed ones keep it out of the timing.
MALA_STEP, HMC_STEP = 1.03, 0.9
FIT_DRAWS = 3750  # as torchdmh takes for 135 features


def _values(draws: Any) -> Any:
    return draws.at[:, 14].set(jnp.exp(draws[:, 14]))


_score = jax.vmap(lambda x: jax.grad(_density, 1)(x, 0.0))
_slope_of_score = jax.vmap(jax.grad(lambda x: jax.grad(_density, 1)(x, 0.0)))


def _covariance(states: Any) -> Any:
    draws = states.position.reshape(-1, 15)
    score = _score(draws)
    return (score - score.mean()) @ _values(draws) / len(draws)


def _controlled(states: Any) -> Any:
    """torchdmh's degree-2 control variates with the score, on three folds, and with no guards.

    Sums of features are taken as matrix products, which is the fastest form that we found.
    """
    tril, (first, second) = jnp.asarray(bodyfat.tril()), np.triu_indices(15)
    whiten, centre = jnp.linalg.inv(tril).T, states.position[-1].mean(0)
    size = states.position.shape[1] // 3
    folds = [
        [x[:, k * size : (k + 1) * size].reshape(-1, 15) for x in states[::2]] for k in range(3)
    ]

    def features(x: Any, vector: Any, divergence: float) -> Any:
        z, s = (x - centre) @ whiten, vector @ tril
        pairs = z[:, first] * s[:, second] + z[:, second] * s[:, first]
        return jnp.concatenate([vector, pairs + divergence * (first == second)], 1)

    def mean_features(x: Any, vector: Any, divergence: Any) -> Any:
        products = whiten.T @ ((x - centre).T @ vector / len(x)) @ tril
        pairs = (products + products.T)[first, second] + divergence * (first == second)
        return jnp.concatenate([vector.mean(0), pairs])

    total = 0
    for k, (x, gradient) in enumerate(folds):
        other, other_gradient = (part[:: len(x) // FIT_DRAWS] for part in folds[(k + 1) % 3])
        design = features(other, other_gradient, 2)
        design -= design.mean(0)
        solve = partial(jnp.linalg.solve, design.T @ design)
        coefficients = solve(design.T @ _values(other))
        score = _score(x)
        score -= score.mean()
        total += score @ _values(x) / len(x)
        total -= mean_features(x, score[:, None] * gradient, 0) @ coefficients
        total -= mean_features(x, _slope_of_score(x), 0) @ coefficients
        added = features(other, _slope_of_score(other), 0) @ coefficients
        total += mean_features(x, gradient, 2) @ solve(design.T @ added)
    return total / 3


def _jitted(
    algorithm: Any, chains: int, steps: int, estimator: Callable[[Any], Any] = _covariance
) -> Callable[[int], Tensor]:
    """Sampling and the gradient, as one jitted program."""

    @jax.jit
    def run(key: Any, start: Any) -> Any:
        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = jax.vmap(algorithm.step)(jax.random.split(key, chains), state)
            return state, state

        keys = jax.random.split(key, steps)
        return estimator(jax.lax.scan(step, jax.vmap(algorithm.init)(start), keys)[1])

    def estimate(seed: int) -> Tensor:
        start = jnp.asarray(bodyfat.start(chains, seed))
        return torch.from_numpy(np.array(run(jax.random.key(seed), start)))

    return estimate


def _mala(chains: int, steps: int, estimator: Callable[[Any], Any]) -> Callable[[int], Tensor]:
    """BlackJAX's MALA has no preconditioner, so it runs in whitened coordinates."""
    tril = jnp.asarray(bodyfat.tril())
    whiten = jnp.linalg.inv(tril)
    mala = blackjax.mala(lambda z: _log_prob(tril @ z), MALA_STEP**2 / 2)

    def unwhitened(states: Any) -> Any:
        position, gradient = states.position @ tril.T, states.logdensity_grad @ whiten
        return estimator(states._replace(position=position, logdensity_grad=gradient))

    return _jitted(mala._replace(init=lambda x: mala.init(whiten @ x)), chains, steps, unwhitened)


def _walk(chains: int, steps: int) -> Callable[[int], Tensor]:
    tril = jnp.asarray(bodyfat.walk().scale_tril)
    return _jitted(
        blackjax.additive_step_random_walk.normal_random_walk(_log_prob, tril), chains, steps
    )


def _nuts(chains: int, steps: int, step_size: float) -> Callable[[int], Tensor]:
    covariance = jnp.asarray(bodyfat.tril() @ bodyfat.tril().T)
    return _jitted(blackjax.nuts(_log_prob, step_size, covariance), chains, steps)


def main() -> None:
    measure = partial(accuracy, exact=bodyfat.EXACT["prior"], sd=bodyfat.EXACT["sd"])
    rows = []
    for chains, steps in ((1024, 1000), (4, 100_000)):
        ours = partial(bodyfat.gradient, chains, steps, "score", None)
        peer, own = measure({"peer": _walk(chains, steps), "own": ours}, repeats=7).values()
        each = 1e6 / (chains * steps)
        rows.append(
            [
                chains,
                peer.seconds * each,
                own.seconds * each,
                peer.seconds / own.seconds,
                f"{peer.compile_seconds:.0f}",
                f"{own.compile_seconds:.0f}",
            ]
        )
    header = [
        "chains",
        "BlackJAX µs per step",
        "ours",
        "speed-up",
        "BlackJAX compile s",
        "our compile s",
    ]
    report("Sampling plus the score gradient, same random walk", header, rows)

    mala = dmh.MALA(MALA_STEP, scale_tril=bodyfat.tril())
    hmc = dmh.HMC(HMC_STEP, scale_tril=bodyfat.tril())
    estimators = {
        "BlackJAX walk": _walk(1024, 1000),
        "BlackJAX NUTS": _nuts(256, 250, 0.6),
        "BlackJAX MALA": _mala(2048, 250, _covariance),
        "BlackJAX MALA, with our control variates": _mala(2048, 250, _controlled),
    }
    runs = {
        "walk": (1024, 1000, bodyfat.walk()),
        "MALA": (2048, 250, mala),
        "HMC": (2048, 150, hmc),
    }
    for control, (name, (*size, proposal)), estimator in itertools.product(
        (None, "auto"), runs.items(), ("score", "dmh")
    ):
        label = f"{name}, {estimator}{', control=None' * (control is None)}"
        estimators[label] = partial(bodyfat.gradient, *size, estimator, control, proposal=proposal)
    report_accuracy("Accuracy per second", measure(estimators, repeats=8), "BlackJAX walk")
