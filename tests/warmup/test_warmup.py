import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdmh as dmh

from ..helpers import F64, assert_matches, gaussian, mean_and_error, randn, zeros


@pytest.mark.parametrize(
    ("kind", "chains"), [(dmh.RandomWalk, 1), (dmh.RandomWalk, 64), (dmh.MALA, 16), (dmh.HMC, 16)]
)
@pytest.mark.study
def test_learns_a_badly_scaled_correlated_target_from_far_away(kind, chains):
    rotation, scales = torch.linalg.qr(randn(5, 5))[0], torch.logspace(-3, 3, 5, dtype=F64)
    shape = rotation @ torch.logspace(0, -3, 5, dtype=F64).diag() @ rotation.T
    tril = scales[:, None] * torch.linalg.cholesky(shape)
    whiten = lambda x: (x - 30 * scales) @ tril.inverse().T
    run = dmh.sample(
        lambda x: gaussian()(whiten(x)), zeros(chains, 5), 32_000 // chains, proposal=kind(), seed=0
    )
    assert torch.linalg.cond(tril.inverse() @ run.proposal.scale_tril) < 2
    assert abs(run.acceptance_rate.mean() - kind()._ideal(5)[1]) < 0.08
    squares = whiten(run.draws).square().reshape(64, -1, 5).mean(1)
    assert_matches(mean_and_error(squares), torch.ones(5), 0.05)


def test_high_dimensions_learn_a_diagonal():
    scales = torch.logspace(-2, 2, 300, dtype=F64)
    run = dmh.sample(gaussian(0.0, scales), zeros(16, 300), 10, proposal=dmh.HMC(), seed=0)
    ratio = run.proposal.scale_tril / scales
    assert ratio.max() / ratio.min() < 2


def test_a_fixed_proposal_is_used_as_given_and_still_warms_up():
    run = dmh.sample(gaussian(500.0), zeros(64), 10, proposal=dmh.RandomWalk(2.0), seed=0)
    assert run.proposal.scale == 2.0
    assert_matches(mean_and_error(run.draws[:, 0]), 500, 0.2)


def test_a_given_preconditioner_is_kept():
    tril = torch.tensor([[2.0, 0], [1, 1]], dtype=F64)
    run = dmh.sample(gaussian(), zeros(16, 2), 10, proposal=dmh.MALA(scale_tril=tril), seed=0)
    assert torch.equal(run.proposal.scale_tril, tril)
    assert 0 < run.proposal.step_size < 1


def test_chains_far_out_in_a_steep_tail_join_the_others():
    init = torch.cat([zeros(15), zeros(1) + 100])
    run = dmh.sample(lambda x: -(x**4), init, 100, proposal=dmh.MALA(), seed=0)
    assert run.draws.abs().max() < 3


@given(warmup=st.integers(0, 400), chains=st.integers(1, 40))
def test_an_explicit_warmup_takes_exactly_that_many_steps(warmup, chains):
    run = dmh.sample(gaussian(), zeros(chains, 2), 3, warmup=warmup, seed=0)
    assert run._run.tape.first_step == warmup


def test_the_adapted_proposal_is_frozen_and_can_be_reused():
    run = dmh.sample(gaussian(), zeros(8, 2), 200, seed=0)
    jumps = (run._run.tape.proposals - run._run.tape.states[:, :-1]).flatten(0, 1)
    noise = jumps @ run.proposal.scale_tril.inverse().T
    assert_matches(mean_and_error(noise.square()), torch.ones(2), 0.04)
    again = dmh.sample(gaussian(), zeros(8, 2), 5, proposal=run.proposal, seed=0)
    assert torch.equal(again.proposal.scale_tril, run.proposal.scale_tril)


@given(
    nodes=st.integers(2, 256),
    chains=st.integers(1, 5),
    steps=st.integers(1, 300),
    scale=st.floats(0.3, 5),
)
def test_speculation_leaves_the_chain_as_it_is(nodes, chains, steps, scale):
    def draws(speculate):
        options = {
            "proposal": dmh.RandomWalk(scale),
            "context": randn(chains, 1),
            "horizon": "finite",
        }
        log_prob = lambda x, c: torch.where(x[:, 0] > -1, gaussian(c)(x), -torch.inf)
        return dmh.sample(
            log_prob, zeros(chains, 2), steps, seed=1, speculate=speculate, **options
        ).draws

    assert torch.equal(draws(nodes), draws(1))


def test_speculation_saves_calls_only_where_rows_are_cheap():
    def calls(log_prob):
        sizes = []
        dmh.sample(
            lambda x: sizes.append(len(x)) or log_prob(x), zeros(4, 2), 1000, warmup=0, seed=0
        )
        return len(sizes)

    assert calls(gaussian()) < 300
    assert calls(lambda x: torch.from_numpy(-0.5 * (x.numpy() ** 2).sum(1))) > 1000


def test_progress_bars_cover_the_backward_pass(capsys):
    theta = torch.zeros((), requires_grad=True)
    dmh.sample(gaussian(theta), zeros(4), 50, seed=0).expectation().backward()
    assert capsys.readouterr().err == ""
    dmh.sample(gaussian(theta), zeros(4), 50, seed=0, progress=True).expectation().backward()
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("warm-up", "sampling", "alternatives"))
