"""Ways in which a parameter's graph could go missing."""

from contextlib import nullcontext

import pyro
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torchdmh as dmh

from ..helpers import assert_matches, gaussian, parameter


@pytest.mark.parametrize("estimator", ["dmh", "score", "combined"])
@pytest.mark.parametrize("size", [1, 40])
def test_complex_parameters(estimator, size):
    w, other = parameter([0.5 + 0.5j] * size, torch.complex64), parameter(0.0, torch.float32)
    log_prob = lambda x: gaussian(w[0].real - 2 * w[0].conj().imag + other)(x)
    chains = dmh.sample(log_prob, torch.zeros(256), 200, seed=0)
    found, real = chains.gradient(None, (w, other), estimator=estimator)
    assert found.value.dtype == torch.complex64
    assert_matches([torch.view_as_real(part[0]) for part in found], [1.0, 2.0], 0.05)
    assert_matches(real, 1.0, 0.025)


@pytest.mark.parametrize("where", ["log_prob", "f", "Pyro"])
@pytest.mark.parametrize("cache", ["parametrize", "autocast"])
def test_a_cached_weight_keeps_its_graph(where, cache):
    net = nn.Linear(1, 1, bias=False)
    net.weight.data.fill_(0.5)
    if cache == "parametrize":
        parametrizations.weight_norm(net)
    weight = next(net.parameters())

    def location():
        with torch.autocast("cpu", torch.bfloat16, enabled=cache == "autocast"):
            return 2 * net(torch.ones(1, 1)).float().sum()

    with parametrize.cached() if cache == "parametrize" else nullcontext():
        if where == "Pyro":
            model = lambda: pyro.sample("x", pyro.distributions.Normal(location(), 1.0))
            mean = dmh.pyro.sample(model, seed=0).expectation()["x"]
        elif where == "f":
            mean = dmh.sample(gaussian(), torch.zeros(8), 5, seed=0).expectation(
                lambda x: x + location()
            )
        else:
            mean = dmh.sample(
                lambda x: gaussian(location())(x), torch.zeros(256), 500, seed=0
            ).expectation()
        mean.backward()
    assert weight.grad.item() == pytest.approx(2, rel=0.04)
