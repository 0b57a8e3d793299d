import pytest
import torch

import torchdmh as dmh
from torchdmh.examples import energy, ising, latent

from .helpers import assert_matches

pytestmark = pytest.mark.slow


def test_the_energy_model_learns_the_histogram_with_exact_gradients():
    model = energy.train(iterations=150)
    histogram = energy.exact_histogram(model)
    assert (histogram - torch.tensor(energy.WANTED)).abs().max() < 0.02
    bias = model.tilt[0].bias
    chains = dmh.sample(model, torch.zeros(512, 1), 400, seed=0)
    (exact,) = torch.autograd.grad(histogram[1], bias)
    assert_matches(
        chains.gradient(lambda x: energy.bins(x)[:, 1], bias), exact, 0.05 * exact.abs().max()
    )


def test_the_latent_model_reaches_least_squares():
    data = latent.make_data(1000)
    model = latent.train(*data, epochs=16)
    found = model.mean.item(), model.log_noise.exp().item()
    assert found == pytest.approx(latent.least_squares(*data), abs=0.06)


def test_gradient_ascent_finds_the_ising_peak():
    grid = torch.linspace(2.2, 2.5, 61, dtype=torch.float64)
    peak = max(grid, key=lambda temperature: ising.exact_heat_capacity(12, temperature).item())
    assert ising.ascend(chains=128)[-1] == pytest.approx(peak.item(), abs=0.06)
