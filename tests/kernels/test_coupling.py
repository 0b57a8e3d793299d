import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchdmh.proposals._gaussian import Factor, reflect

from ..helpers import F64, assert_matches, mean_and_error, randn

TRIL = torch.tensor([[2.0, 0, 0], [1.5, 0.3, 0], [-1, 0.2, 0.05]], dtype=F64)


def couple(gap, rows=100_000, tril=TRIL, seed=0):
    """The primal's mean is 0, and the alternative's is ``tril @ gap``."""
    factor, noise, gap = Factor(tril), randn(rows, len(tril), seed=seed), gap.expand(rows, -1)
    uniform = torch.rand(rows, dtype=F64, generator=torch.Generator().manual_seed(seed + 1))
    proposed = factor.times(noise)
    other, met = reflect(noise, gap, factor.times(gap), proposed, uniform)
    return proposed, other, met, factor.solve(other) - gap


@pytest.mark.parametrize("backend", ["native", "twin", "cuda-on-host"])
def test_keeps_marginals_and_meets_maximally(use_backend, backend):
    use_backend(backend)
    gap = torch.tensor([0.9, -0.5, 0.4], dtype=F64)
    proposed, other, met, noise = couple(gap)
    for direction in (*torch.eye(3, dtype=F64), gap / gap.norm()):
        assert scipy.stats.kstest(noise @ direction, "norm").pvalue > 1e-3
    assert_matches(mean_and_error(met), 2 * torch.special.ndtr(-gap.norm() / 2), 0.002)
    assert torch.equal(met, (proposed == other).all(1))


def test_is_faithful():
    proposed, other, met, _ = couple(torch.zeros(3, dtype=F64))
    assert met.all()
    assert torch.equal(proposed, other)


@given(dim=st.integers(1, 20), size=st.floats(1e-3, 30), seed=st.integers(0, 1000))
def test_a_reflection_keeps_the_length_of_the_noise(dim, size, seed):
    tril = torch.eye(dim, dtype=F64) + 0.1 * randn(dim, dim, seed=seed).tril(-1)
    _, _, met, noise = couple(size * randn(dim, seed=seed + 2), 200, tril, seed)
    torch.testing.assert_close(
        noise[~met].norm(dim=1), randn(200, dim, seed=seed)[~met].norm(dim=1)
    )
