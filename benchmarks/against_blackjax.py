"""Body fat: torchdmh beside jitted BlackJAX with the covariance estimator."""

from __future__ import annotations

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


def _covariance(algorithm: Any, chains: int, steps: int) -> Callable[[int], Tensor]:
    """Sampling and the gradient, as one jitted program."""

    @jax.jit
    def run(key: Any, start: Any) -> Any:
        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = jax.vmap(algorithm.step)(jax.random.split(key, chains), state)
            return state, state.position

        _, draws = jax.lax.scan(step, jax.vmap(algorithm.init)(start), jax.random.split(key, steps))
        draws = draws.reshape(-1, 15)
        score = jax.vmap(jax.grad(_density, 1), (0, None))(draws, 0.0)
        values = draws.at[:, 14].set(jnp.exp(draws[:, 14]))
        return (score - score.mean()) @ values / len(draws)

    def estimate(seed: int) -> Tensor:
        start = jnp.asarray(bodyfat.start(chains, seed))
        return torch.from_numpy(np.array(run(jax.random.key(seed), start)))

    return estimate


def _walk(chains: int, steps: int) -> Callable[[int], Tensor]:
    tril = jnp.asarray(bodyfat.walk().scale_tril)
    return _covariance(
        blackjax.additive_step_random_walk.normal_random_walk(_log_prob, tril), chains, steps
    )


def _nuts(chains: int, steps: int, step_size: float) -> Callable[[int], Tensor]:
    covariance = jnp.asarray(bodyfat.tril() @ bodyfat.tril().T)
    return _covariance(blackjax.nuts(_log_prob, step_size, covariance), chains, steps)


def main() -> None:
    measure = partial(accuracy, exact=bodyfat.EXACT["prior"], sd=bodyfat.EXACT["sd"])
    rows = []
    for chains, steps in ((1024, 1000), (4, 100_000)):
        ours = partial(bodyfat.gradient, chains, steps, "score")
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

    # Warm-up would learn about these step sizes; a fixed one keeps it out of the timing.
    mala = dmh.MALA(1.03, scale_tril=bodyfat.tril())
    hmc = dmh.HMC(0.9, scale_tril=bodyfat.tril())
    estimators = {
        "BlackJAX walk": _walk(1024, 1000),
        "BlackJAX NUTS, step 0.75": _nuts(256, 250, 0.75),
        "BlackJAX NUTS, step 0.6": _nuts(256, 250, 0.6),
        "walk, score": partial(bodyfat.gradient, 1024, 1000, "score"),
        "walk, dmh": partial(bodyfat.gradient, 1024, 1000, "dmh"),
        "MALA, score": partial(bodyfat.gradient, 2048, 250, "score", proposal=mala),
        "MALA, dmh": partial(bodyfat.gradient, 2048, 250, "dmh", proposal=mala),
        "HMC, score": partial(bodyfat.gradient, 2048, 150, "score", proposal=hmc),
        "HMC, dmh": partial(bodyfat.gradient, 2048, 150, "dmh", proposal=hmc),
    }
    report_accuracy("Accuracy per second", measure(estimators, repeats=8), "BlackJAX walk")
