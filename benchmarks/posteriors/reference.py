"""Answers for the study's models, by importance sampling that uses neither Pyro nor torchdmh."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

F64 = torch.float64
_FREEDOM, _BATCH, _BATCHES = 4, 10_000, 100


class Parts(NamedTuple):
    """A model written out by hand, on a batch of points in coordinates of its own choice."""

    values: dict[str, Tensor]  # the sites
    prior: Tensor
    likelihood: Tensor
    rest: Tensor | float = 0.0  # Jacobians, less the log density of what was drawn inside


# From points, and a source of standard normals of a given width.
Written = Callable[[Tensor, Callable[[int], Tensor]], Parts]


@dataclass(frozen=True)
class Problem:
    model: Callable[[], None]
    written: Written
    guesses: list[list[float]]  # one point near each mode that has mass
    options: dict[str, Any] = field(default_factory=dict)


def normal(x: Tensor, mean: Any = 0.0, scale: Any = 1.0) -> Tensor:
    return -0.5 * ((x - mean) / scale) ** 2 - torch.as_tensor(scale, dtype=F64).log()


def _laplace(written: Written, guess: list[float]) -> tuple[Tensor, Tensor]:
    def energy(point: Tensor) -> Tensor:
        _, prior, likelihood, rest = written(point[None], lambda size: point.new_zeros(1, size))
        return -(prior + likelihood + rest).sum()

    point = torch.tensor(guess, dtype=F64, requires_grad=True)
    optimiser = torch.optim.LBFGS([point], max_iter=500, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = energy(point)
        value.backward()
        return value

    optimiser.step(closure)
    hessian = torch.autograd.functional.hessian(energy, point.detach())
    return point.detach(), 1.2 * torch.linalg.cholesky(hessian.inverse())


def _batch(problem: Problem, fits: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Parts]:
    """Draws from equal shares of a Student distribution at each mode, with their log weights."""
    count, dim = _BATCH // len(fits), len(problem.guesses[0])
    draw = lambda *shape: torch.randn(shape, dtype=F64)
    radius = lambda: draw(count, _FREEDOM).square().mean(1, keepdim=True).rsqrt()
    points = torch.cat([mean + radius() * draw(count, dim) @ tril.T for mean, tril in fits])
    densities = [
        -(_FREEDOM + dim)
        / 2
        * (((points - mean) @ tril.inverse().T).square().sum(1) / _FREEDOM).log1p()
        - tril.diagonal().log().sum()
        for mean, tril in fits
    ]
    parts = problem.written(points, lambda size: draw(len(points), size))
    log_weight = parts.prior + parts.likelihood + parts.rest - torch.stack(densities).logsumexp(0)
    return log_weight.nan_to_num(-math.inf, -math.inf), parts


def answers(problem: Problem) -> dict[str, tuple[Tensor, Tensor]]:
    """Flat ``mean``, ``sd``, ``prior`` and ``likelihood``, each with its jackknife error."""
    torch.manual_seed(0)
    fits = [_laplace(problem.written, guess) for guess in problem.guesses]
    sums, origin = [], None
    for _ in range(_BATCHES):
        log_weight, parts = _batch(problem, fits)
        flat = [
            x.reshape(len(x), -1) for x in (parts.prior, parts.likelihood, *parts.values.values())
        ]
        values = torch.cat(flat, 1)
        if origin is None:
            origin, level = values[log_weight.argmax()], log_weight.max()
        weight = (log_weight - level).exp()
        weight, values = weight[weight > 0], (values - origin)[weight > 0]
        factors = torch.stack([weight, weight * values[:, 0], weight * values[:, 1]])
        ones = weight.sum().expand(1, values.shape[1])
        sums.append(torch.cat([ones, factors @ values, weight[None] @ values.square()]))
    stacked = torch.stack(sums)
    left_out = stacked.sum(0) - stacked
    mean, with_prior, with_likelihood, square = (left_out[:, 1:] / left_out[:, :1]).unbind(1)
    found = {
        "mean": mean + origin,
        "sd": (square - mean**2).sqrt(),
        "prior": math.log(2) * (with_prior - mean * mean[:, :1]),
        "likelihood": math.log(2) * (with_likelihood - mean * mean[:, 1:2]),
    }
    return {
        name: (x[:, 2:].mean(0), x[:, 2:].std(0) * math.sqrt(_BATCHES)) for name, x in found.items()
    }
