"""The check across chains."""

import re
import warnings

import arviz
import pytest
import torch

import torchdmh as dmh

from ..helpers import gaussian, randn, zeros
from ..warmup.test_modes import two_modes


def the_warning(*args, **options):
    with pytest.warns(dmh.SamplingWarning) as caught:
        chains = dmh.sample(*args, seed=0, **options)
    (warning,) = caught
    assert warning.filename == __file__
    return chains, str(warning.message)


@pytest.mark.parametrize(
    ("count", "steps", "warmup"), [(256, 300, None), (256, 300, 0), (256, 10, 500), (4, 1000, 100)]
)
def test_a_given_scale_is_used_as_given_and_separate_modes_are_named(count, steps, warmup):
    init = {
        "a": randn(count),
        "b": 3 * torch.tensor([1.0, -1]).repeat(count // 2)[:, None].double(),
    }
    log_prob = lambda s: (
        gaussian()(s["a"]) + two_modes(torch.tensor(0.3), (1.0, 1.0), 9)(3 * s["b"])
    )
    walk = dmh.RandomWalk({"a": 1.7, "b": 0.5})
    chains, message = the_warning(log_prob, init, steps, warmup=warmup, proposal=walk)
    assert re.search(
        r"R-hat is [\d.]+ for b\[0\].*separate modes.*give the proposal no scale", message
    )
    assert ("had not settled" in message) == (warmup is None)
    assert type(chains.proposal) is dmh.RandomWalk
    assert message in repr(chains.summary())


@pytest.mark.parametrize("dim", [1, 10])
def test_one_stray_chain_is_named(dim):
    init = torch.cat([randn(255, dim) * 0.3 - 3, zeros(1, dim) + 3])
    _, message = the_warning(
        two_modes(torch.tensor(1e-9)), init, 250, warmup=50, proposal=dmh.MALA(0.3)
    )
    assert re.search(r"R-hat.*chain 255 \(1 of 256\) sat in a local mode", message)


def test_a_warmup_that_was_too_short_is_named():
    _, message = the_warning(
        gaussian(60.0), zeros(64), 200, warmup=10, proposal=dmh.RandomWalk(1.0)
    )
    assert re.search("R-hat.*still drifting.*raise warmup=", message)


def test_slow_chains_get_arviz_s_r_hat():
    chains, message = the_warning(gaussian(), randn(128), 400, warmup=0, proposal=dmh.MALA(0.12))
    found = float(re.search(r"R-hat is ([\d.]+) for x\b.*mix slowly.*thin=", message)[1])
    assert found == pytest.approx(arviz.rhat(chains.draws.numpy()), rel=0.05)
    dmh.sample(gaussian(), randn(128), 400, warmup=0, thin=20, proposal=dmh.MALA(0.12), seed=0)


def test_a_funnel_is_not_silently_wrong():
    log_prob = lambda x: (
        -(x[:, 0] ** 2) / 18 + gaussian(0, (x[:, :1] / 2).exp())(x[:, 1:]) - 4.5 * x[:, 0]
    )
    _, message = the_warning(log_prob, randn(128, 10), 250, warmup=500, proposal=dmh.MALA())
    assert "R-hat" in message


TARGETS = {
    "Gaussian": gaussian(),
    "Student": lambda x: -4 * (x.square() / 7).log1p().sum(1),
    "log of a Gamma": lambda x: (2 * x - x.exp()).sum(1),
    "half-normal": lambda x: torch.where((x > 0).all(1), gaussian()(x), -torch.inf),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize(
    ("count", "dim", "steps"), [(1, 2, 1000), (4, 3, 500), (256, 3, 120), (64, 6, 10)]
)
@pytest.mark.one_in(4)
def test_well_mixed_targets_raise_no_alarm(name, count, dim, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(3):
            dmh.sample(TARGETS[name], torch.ones(count, dim), steps, seed=seed)
    assert not caught


def test_short_calls_and_contexts_raise_no_alarm():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sampler = dmh.Sampler(
            gaussian(), randn(64, 30), 120, warmup=0, proposal=dmh.RandomWalk(0.3), seed=0
        )
        for _ in range(5):
            sampler()
        centres = 100 * randn(64, 2)
        for proposal in (dmh.RandomWalk(), dmh.MALA(), dmh.RandomWalk(1.5)):
            dmh.sample(
                lambda x, c: gaussian(c)(x),
                centres,
                500,
                context=centres,
                proposal=proposal,
                seed=0,
            )
    assert not caught
