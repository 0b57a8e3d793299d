"""The time of a training step, over that of a hand-written loop with the covariance estimator.

Both sides keep their chains, make the same moves, evaluate the same ``f`` and take a step of Adam.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchdmh as dmh
from torchdmh.examples import boltzmann, ground_state

from .common import report, side_by_side

_STEPS_PER_TIMING, _TIMINGS = 10, {"score": 25, "dmh": 15}


@dataclass(frozen=True)
class Job:
    model: nn.Module  # the log density
    init: Tensor
    steps: int
    proposal: Callable[[nn.Module], dmh.Proposal]
    # One transition by hand, of the states and their log densities.
    move: Callable[[nn.Module, Tensor, Tensor], tuple[Tensor, Tensor]]
    f: Callable[[nn.Module, Tensor], Tensor]
    split: Callable[[Tensor], object] = lambda x: x  # from flat states to what the sampler is given


def _metropolis(propose: Callable[[Tensor], Tensor]) -> Callable[..., tuple[Tensor, Tensor]]:
    def move(model: nn.Module, x: Tensor, log_prob: Tensor) -> tuple[Tensor, Tensor]:
        proposed = propose(x)
        new = model(proposed)
        accepted = torch.rand(len(x)).log() < new - log_prob
        return torch.where(accepted[:, None], proposed, x), torch.where(accepted, new, log_prob)

    return move


class Energy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1)
        self.net = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)[:, 0] - x.square().sum(1) / 2


def _energy(chains: int, steps: int) -> Job:
    move = _metropolis(lambda x: x + 1.5 * torch.randn_like(x))
    return Job(
        Energy(),
        torch.randn(chains, 2),
        steps,
        lambda _: dmh.RandomWalk(1.5),
        move,
        lambda _, x: x**2,
    )


def _wavefunction() -> Job:
    def propose(x: Tensor) -> Tensor:
        site, value = torch.randint(10, (len(x), 1)), torch.randint(2, (len(x), 1))
        return x.scatter(1, site, 2.0 * value - 1)

    return Job(
        ground_state.Wavefunction(10),
        torch.ones(256, 10),
        20,
        lambda _: dmh.SingleSite([-1, 1]),
        _metropolis(propose),
        lambda model, x: ground_state.local_energy(model, x, 1.0),
    )


class FlatMachine(boltzmann.Machine):
    """It also takes the hand-written loop's flat states."""

    def forward(self, x: Tensor | dict[str, Tensor]) -> Tensor:
        return super().forward(x if isinstance(x, dict) else _layers(x))


def _layers(x: Tensor) -> dict[str, Tensor]:
    return {"visible": x[:, :64], "hidden": x[:, 64:]}


def _boltzmann() -> Job:
    def move(model: FlatMachine, x: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        """Each chain redraws one layer, chosen at random. A Gibbs move needs no accept step."""
        visible, hidden = x[:, :64], x[:, 64:]
        first = torch.rand(len(x), 1) < 0.5
        new_visible = torch.bernoulli((hidden @ model.weight.T + model.visible_bias).sigmoid())
        new_hidden = torch.bernoulli((visible @ model.weight + model.hidden_bias).sigmoid())
        return torch.cat([new_visible.where(first, visible), hidden.where(first, new_hidden)], 1), _

    model, f = FlatMachine(64, 32), lambda _, x: x["visible"] if isinstance(x, dict) else x[:, :64]
    return Job(model, torch.zeros(256, 96), 20, lambda model: model.gibbs(), move, f, _layers)


def _loss(mean: Tensor) -> Tensor:
    return mean.sum() if mean.dim() == 0 else (mean - 0.5).square().sum()


def _trainer(job: Job, estimator: str | None) -> Callable[[], None]:
    """``None`` is the hand-written loop."""
    model, state = copy.deepcopy(job.model), job.init
    optimiser = torch.optim.Adam(model.parameters(), 1e-3)
    sampler = dmh.Sampler(
        model, job.split(job.init), job.steps, warmup=50, proposal=job.proposal(model), seed=0
    )

    def by_hand() -> Tensor:
        nonlocal state
        with torch.no_grad():
            log_prob, draws = model(state), []
            for _ in range(job.steps):
                state, log_prob = job.move(model, state, log_prob)
                draws.append(state)
            values = job.f(model, x := torch.cat(draws))
        mean, log_prob = values.mean(0), model(x)
        covariance = log_prob @ (values - mean) / len(x)
        return mean + covariance - covariance.detach()

    def ours() -> Tensor:
        return sampler().expectation(lambda x: job.f(model, x), estimator=estimator)

    def train() -> None:
        for _ in range(_STEPS_PER_TIMING):
            optimiser.zero_grad()
            _loss(ours() if estimator else by_hand()).backward()
            optimiser.step()

    return train


def jobs() -> dict[str, Job]:
    torch.manual_seed(0)
    return {
        "small MLP energy, 64 chains of 5 steps": _energy(64, 5),
        "the same, 256 chains of 20 steps": _energy(256, 20),
        "10-spin Ising wavefunction, 256 chains of 20 steps": _wavefunction(),
        "64-pixel Boltzmann machine, block Gibbs, 256 chains of 20 steps": _boltzmann(),
    }


def main() -> None:
    rows = []
    for name, job in jobs().items():
        ratios = []
        for estimator, timings in _TIMINGS.items():
            trainers = {str(x): _trainer(job, x) for x in (None, estimator)}
            hand, ours = side_by_side(trainers, timings).values()
            ratios.append(ours / hand)
        rows.append([name, 1000 * hand / _STEPS_PER_TIMING, *ratios])
    report("A training step", ["job", "hand-written ms", '"score"', '"dmh"'], rows)
