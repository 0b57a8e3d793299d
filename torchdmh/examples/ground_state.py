"""Variational Monte Carlo for the ground state of the transverse-field Ising chain.

The Hamiltonian on a ring is ``H = -sum Z_i Z_(i+1) - field * sum X_i``. The energy of a
wavefunction ``psi`` is the mean of the *local energy* ``(H psi)(s) / psi(s)`` over spins ``s``
drawn from ``psi^2``.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchdmh as dmh


class Wavefunction(nn.Module):
    """A restricted Boltzmann machine (Carleo and Troyer, 2017). A call gives ``log psi^2``."""

    def __init__(self, spins: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(spins, 2 * spins)
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=0.1)

    def forward(self, spins: Tensor) -> Tensor:
        return 2 * self.hidden(spins).cosh().log().sum(-1)


def local_energy(model: Callable[[Tensor], Tensor], spins: Tensor, field: float) -> Tensor:
    """Of ``(batch, size)`` spins of ±1. ``model`` gives ``log psi^2``, which may be complex.

    It depends on the parameters. But ``H`` is Hermitian, so the mean of that part of the gradient
    comes from the phase alone, and only that is kept. The rest would add noise, which would not
    even vanish at the ground state.
    """
    with torch.no_grad():
        flipped = spins[:, None] * (1 - 2 * torch.eye(spins.shape[1]).to(spins))
        ratios = ((model(flipped) - model(spins)[:, None]) / 2).exp()
        energy = -(spins * spins.roll(1, 1)).sum(1) - field * ratios.sum(1)
    if not energy.is_complex():
        return energy
    phase = model(spins).imag
    return energy + energy.imag * (phase - phase.detach())


def all_spins(size: int) -> Tensor:
    """``(2^size, size)``. Spin ``i`` of a row is bit ``i`` of its index."""
    return 1.0 - 2 * (torch.arange(2**size)[:, None] >> torch.arange(size) & 1)


def hamiltonian(size: int, field: float) -> Tensor:
    """As a dense float64 matrix."""
    spins, index = all_spins(size).double(), torch.arange(2**size)[:, None]
    matrix = -(spins * spins.roll(1, 1)).sum(1).diag()
    return matrix.scatter(1, index ^ 2 ** torch.arange(size), -field)


def exact_energy(model: Wavefunction, field: float) -> Tensor:
    """That of the model, by enumeration and with its graph."""
    size = model.hidden.in_features
    psi = (model(all_spins(size)).double().log_softmax(0) / 2).exp()
    return psi @ hamiltonian(size, field) @ psi


def train(size: int = 10, field: float = 1.0, iterations: int = 600, seed: int = 0) -> Wavefunction:
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = Wavefunction(size)
    flips = dmh.SingleSite([-1, 1])
    sampler = dmh.Sampler(model, torch.ones(256, size), 20, warmup=200, proposal=flips, seed=seed)
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in range(iterations):
        energy = sampler().expectation(lambda s: local_energy(model, s, field), estimator="score")
        optimiser.zero_grad()
        energy.backward()
        optimiser.step()
        schedule.step()
    return model


def main() -> None:
    print(f"trained                {exact_energy(train(), 1.0).item():.4f}")
    print(f"exact diagonalisation  {torch.linalg.eigvalsh(hamiltonian(10, 1.0))[0]:.4f}")


if __name__ == "__main__":
    main()
