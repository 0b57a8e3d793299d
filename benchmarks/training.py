"""The time of a training step, over that of a hand-written loop with the covariance estimator.

Both sides keep their chains, make the same moves, evaluate the same ``f`` and take a step of Adam.
"""

from __future__ import annotations

import copy
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchdmh as dmh
from torchdmh.examples import boltzmann, ground_state

from .common import report, side_by_side, timed

_STEPS_PER_TIMING, _TIMINGS = 10, {"score": 25, "dmh": 15}
_ERROR, _SEEDS = 1e-3, 5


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


class Trainer:
    """An ``estimator`` of ``None`` is the hand-written loop. A call takes some steps."""

    def __init__(self, job: Job, estimator: str | None, rate: float = 1e-3, seed: int = 0) -> None:
        self._job, self._estimator, self._state = job, estimator, job.init
        self.model = model = copy.deepcopy(job.model)
        self._optimiser = torch.optim.Adam(model.parameters(), rate)
        proposal, init = job.proposal(model), job.split(job.init)
        self._sampler = dmh.Sampler(model, init, job.steps, warmup=50, proposal=proposal, seed=seed)

    def _by_hand(self) -> Tensor:
        job, model = self._job, self.model
        with torch.no_grad():
            log_prob, draws = model(self._state), []
            for _ in range(job.steps):
                self._state, log_prob = job.move(model, self._state, log_prob)
                draws.append(self._state)
            values = job.f(model, x := torch.cat(draws))
        mean, log_prob = values.mean(0), model(x)
        covariance = log_prob @ (values - mean) / len(x)
        return mean + covariance - covariance.detach()

    def loss(self) -> Tensor:
        if self._estimator is None:
            return _loss(self._by_hand())
        f = lambda x: self._job.f(self.model, x)
        return _loss(self._sampler().expectation(f, estimator=self._estimator))

    def __call__(self) -> None:
        for _ in range(_STEPS_PER_TIMING):
            self._optimiser.zero_grad()
            self.loss().backward()
            self._optimiser.step()


def _calls_in_backward(job: Job) -> float:
    """Of the density, over those of the forward pass. Those that ``f`` makes do not count."""
    calls: list[None] = []
    log_prob = lambda x: calls.append(None) or job.model(x)
    proposal, ratios = job.proposal(job.model), []
    sampler = dmh.Sampler(log_prob, job.split(job.init), job.steps, warmup=50, proposal=proposal)
    for _ in range(15):
        calls.clear()
        loss = _loss(sampler().expectation(lambda x: job.f(job.model, x)))
        forward = len(calls)
        loss.backward()
        ratios.append(len(calls) / forward - 1)
    return statistics.median(ratios)


def _to_the_ground_state() -> None:
    exact = torch.linalg.eigvalsh(ground_state.hamiltonian(10, 1.0))[0]
    found: dict[str | None, list[tuple[float, int]]] = {x: [] for x in (None, *_TIMINGS)}
    for seed in range(_SEEDS):
        torch.manual_seed(seed)
        job = _wavefunction()
        for estimator, runs in found.items():
            trainer, seconds = Trainer(job, estimator, 0.02, seed), []
            while 1 - ground_state.exact_energy(trainer.model, 1.0) / exact > _ERROR:
                seconds.append(timed(trainer)[0])
                assert len(seconds) < 500, f"{estimator} did not reach the error"
            runs.append((sum(seconds), _STEPS_PER_TIMING * len(seconds)))
    rows = [
        [name or "hand-written", *map(statistics.median, zip(*runs, strict=True))]
        for name, runs in found.items()
    ]
    report(
        f"The Ising ground state, to within {_ERROR:.1%}", ["gradient", "seconds", "steps"], rows
    )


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
            trainers = {str(x): Trainer(job, x) for x in (None, estimator)}
            hand, ours = side_by_side(trainers, timings).values()
            ratios.append(ours / hand)
        rows.append([name, 1000 * hand / _STEPS_PER_TIMING, *ratios, _calls_in_backward(job)])
    header = ["job", "hand-written ms", '"score"', '"dmh"', "its calls, backward over forward"]
    report("A training step", header, rows)
    _to_the_ground_state()
