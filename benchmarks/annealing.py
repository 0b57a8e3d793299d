"""The gradient of the annealed bound, beside hand-written torch loops.

The target is a linear-Gaussian posterior in 8 dimensions, the base its prior, and the proposal
MALA.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Normal

import torchdmh as dmh

from .common import report, side_by_side

DIM = 8
# Variance for each chain does not depend on their number, so it is measured on small runs.
SMALL, REPEATS, SIZES = 256, 200, (2048, 16_384)
_generator = torch.Generator().manual_seed(0)
DESIGN = torch.randn(12, DIM, dtype=torch.float64, generator=_generator)
DATA = DESIGN @ torch.randn(DIM, dtype=torch.float64, generator=_generator)
NAMES = "log step size", "log noise", "base's location", "schedule's log power"
VALUES = torch.tensor([-1.1, 0.0, 0.0, 0.0], dtype=torch.float64)


def _problem(
    values: Tensor, steps: int
) -> tuple[Callable[[Tensor], Tensor], Normal, Tensor, Tensor]:
    log_step, log_noise, location, log_power = values
    precision = (-2 * log_noise).exp()

    def log_prob(x: Tensor) -> Tensor:
        return -0.5 * (x.square().sum(1) + precision * (DATA - x @ DESIGN.T).square().sum(1))

    base = Normal(location.expand(DIM), 1.0, validate_args=False)
    schedule = (torch.arange(1, steps + 1) / steps).double() ** log_power.exp()
    return log_prob, base, schedule, log_step.exp()


def _anneal(
    values: Tensor, steps: int, seed: int, chains: int, compile: bool = False
) -> dmh.Annealed:
    log_prob, base, schedule, step = _problem(values, steps)
    options = {"num_chains": chains, "seed": seed, "progress": False, "compile": compile}
    return dmh.anneal(log_prob, base, steps, schedule=schedule, proposal=dmh.MALA(step), **options)


def _ours(steps: int, chains: int, seed: int, compile: bool = False) -> Tensor:
    values = VALUES.clone().requires_grad_()
    return torch.autograd.grad(_anneal(values, steps, seed, chains, compile).bound(), values)[0]


def _by_hand(kind: str, steps: int, chains: int, seed: int) -> Tensor:
    """It evaluates the densities once for each step. The baselines are the other chains' means."""
    torch.manual_seed(seed)
    values = VALUES.clone().requires_grad_()
    log_prob, base, schedule, step = _problem(values, steps)

    def ends(x: Tensor) -> tuple[Tensor, ...]:
        first, last = base.log_prob(x).sum(1), log_prob(x)
        (slope,) = torch.autograd.grad(last.sum(), x, create_graph=True)
        return x, first[:, None], (last - first)[:, None], base.loc - x, slope + x - base.loc

    state = ends(base.rsample((chains,)))
    rewards, decisions = [schedule[0] * state[2]], []
    for beta, rise in zip(schedule, schedule.diff(), strict=False):
        kick = lambda at, beta=beta: (step / 2 * (at[3] + beta * at[4])).clamp(-1.5, 1.5)
        velocity = (noise := torch.randn_like(state[0])) + kick(state)
        new = ends(state[0] + step * velocity)
        ratio = new[1] - state[1] + beta * (new[2] - state[2])
        ratio = ratio + (noise**2 - (velocity + kick(new)) ** 2).sum(1, True) / 2
        accepted = torch.rand_like(ratio).log() < ratio
        state = tuple(a.where(accepted, b) for a, b in zip(new, state, strict=True))
        rewards.append(rise * state[2])
        if kind != "dropped":
            rejection = (-ratio.clamp(max=-1e-12).expm1()).log()
            decisions.append(ratio.clamp(max=0).where(accepted, rejection))
    surrogate = (reward := torch.cat(rewards, 1)).sum(1)
    if kind != "dropped":
        to_go = reward.detach().flip(1).cumsum(1).flip(1)
        later = to_go[:, 1:] if kind == "to go" else to_go[:, :1]
        advantage = (later - later.mean(0)) * chains / (chains - 1)
        surrogate = surrogate + (advantage * torch.cat(decisions, 1)).sum(1)
    return torch.autograd.grad(surrogate.mean(), values)[0]


@torch.no_grad()
def _finite_difference(steps: int, size: float = 0.04) -> list[str]:
    cells = []
    for shift in size * torch.eye(len(VALUES)):
        high, low = (_anneal(VALUES + x, steps, 0, 40_000).log_weights for x in (shift, -shift))
        slopes = (high - low) / (2 * size)
        cells.append(f"{slopes.mean():.2f} ± {slopes.std() / len(slopes) ** 0.5:.2f}")
    return cells


METHODS: dict[str, Callable[[int, int, int], Tensor]] = {
    "ours": _ours,
    **{kind: partial(_by_hand, kind) for kind in ("dropped", "baseline", "to go")},
}


def _compare(steps: int) -> tuple[list[list[object]], list[list[object]]]:
    grads = {
        name: torch.stack([method(steps, SMALL, seed) for seed in range(REPEATS)])
        for name, method in METHODS.items()
    }
    variance = {name: SMALL * found.var(0) for name, found in grads.items()}
    accuracy: list[list[object]] = []
    for index, difference in enumerate(_finite_difference(steps)):
        means = (f"{grads[name][:, index].mean():.2f}" for name in ("ours", "dropped"))
        noise = (float(found[index]) for found in variance.values())
        accuracy.append([steps, NAMES[index], difference, *means, *noise])

    speed: list[list[object]] = []
    for chains in SIZES:
        jobs = {name: partial(METHODS[name], steps, chains, 0) for name in ("baseline", "to go")}
        jobs |= {str(x): partial(_ours, steps, chains, 0, compile=x) for x in (False, True)}
        seconds = side_by_side(jobs, repeats=3)
        best = torch.minimum(*(variance[name] * seconds[name] for name in ("baseline", "to go")))
        for compile in ("False", "True"):
            gains = (best / (variance["ours"] * seconds[compile])).tolist()
            speed.append(
                [steps, f"{chains:,}", compile, seconds["to go"], seconds[compile], *gains]
            )
    return accuracy, speed


def main() -> None:
    accuracy, speed = zip(*map(_compare, (5, 20, 60)), strict=True)
    header = ["temperatures", "parameter", "finite difference", "ours", "accept term dropped"]
    header += ["variance: ours", "dropped", "REINFORCE", "with reward-to-go"]
    report("The bound's gradient", header, [row for part in accuracy for row in part])
    header = ["temperatures", "chains", "compile", "reward-to-go s", "our s", *NAMES]
    title = "Our accuracy per second, over the better REINFORCE"
    report(title, header, [row for part in speed for row in part])
