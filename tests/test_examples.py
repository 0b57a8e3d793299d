import math

import pytest
import torch

import torchdmh as dmh
from torchdmh.examples import (
    autoencoder,
    boltzmann,
    digits,
    energy,
    ground_state,
    ising,
    latent,
    learned_sampler,
    pair_potential,
)

from .helpers import assert_matches, mean_and_error

pytestmark = pytest.mark.slow


@pytest.mark.study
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


@pytest.mark.study
def test_the_latent_model_reaches_least_squares():
    data = latent.make_data(1000)
    model = latent.train(*data, epochs=16)
    found = model.mean.item(), model.log_noise.exp().item()
    assert found == pytest.approx(latent.least_squares(*data), abs=0.06)


@pytest.mark.study
def test_gradient_ascent_finds_the_ising_peak():
    grid = torch.linspace(2.2, 2.5, 61, dtype=torch.float64)
    peak = max(grid, key=lambda temperature: ising.exact_heat_capacity(6, temperature).item())
    assert ising.ascend(6, steps=250)[-1] == pytest.approx(peak.item(), abs=0.06)


@pytest.mark.study
def test_the_autoencoder_learns_by_each_objective():
    images, held_out = digits.load()
    assert (images.shape, held_out.shape) == ((1500, 64), (297, 64))
    shares = images.mean(0).clamp(1e-3, 1 - 1e-3)
    independent = torch.distributions.Bernoulli(shares).log_prob(held_out).sum(1).mean()
    for objective in autoencoder.OBJECTIVES:
        model = autoencoder.train(objective, images, epochs=8)
        assert autoencoder.log_likelihood(model, held_out, 10, 4) > independent


def test_dropping_the_accept_term_keeps_the_bound_s_value():
    torch.manual_seed(0)
    model, images = autoencoder.Autoencoder(), digits.load()[0][:1].expand(400, -1)
    gaps = torch.stack(
        [(model.annealed(images) - model.dropped(images)).detach() for _ in range(10)]
    )
    assert_matches(mean_and_error(gaps), 0, 0.05)


def test_a_learned_sampler_has_a_tighter_bound():
    before, after = (learned_sampler.learn(6, iterations) for iterations in (0, 30))
    bounds = [learned_sampler.run(*found, 4000, seed=99).bound() for found in (before, after)]
    assert bounds[0] / 2 < bounds[1] < 0


def test_the_wavefunction_reaches_the_ground_state():
    lowest = torch.linalg.eigvalsh(ground_state.hamiltonian(6, 1.0))[0].item()
    # The free-fermion sum, at the critical field.
    assert lowest == pytest.approx(-2 / math.sin(math.pi / 12))
    found = ground_state.exact_energy(ground_state.train(6, iterations=150), 1.0).item()
    assert lowest < found < 0.997 * lowest


def test_the_detached_local_energy_gives_the_whole_gradient():
    torch.manual_seed(0)
    model = ground_state.Wavefunction(6)
    (exact,) = torch.autograd.grad(ground_state.exact_energy(model, 1.0), model.hidden.weight)
    chains = dmh.sample(model, torch.ones(512, 6), 200, proposal=dmh.SingleSite([-1, 1]), seed=0)
    f = lambda spins: ground_state.local_energy(model, spins, 1.0)
    found = chains.gradient(f, model.hidden.weight, estimator="score")
    assert_matches(found, exact, 0.1 * exact.abs().max())


@pytest.mark.study
def test_the_boltzmann_machine_beats_independent_pixels():
    images, held_out = digits.load()
    found = boltzmann.train(images, 10, iterations=200).log_likelihood(held_out)
    assert found > boltzmann.independent_pixels(images, held_out) + 2


@pytest.mark.study
def test_the_pair_potential_is_found_again():
    heights = pair_potential.fit(pair_potential.observe(90), iterations=80)
    assert heights.tolist() == pytest.approx(pair_potential.TRUTH, abs=0.2)
