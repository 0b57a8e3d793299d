import gc
import io

import pytest
import torch
from torch import nn

import torchdmh as dmh

from ..helpers import F64, assert_matches, mean_and_error, zeros


class Gaussian(nn.Module):
    def __init__(self):
        super().__init__()
        self.location, self.scale, self.calls_left = nn.Parameter(torch.zeros(2)), 1.0, -1

    def forward(self, x, shift=0):
        self.calls_left -= 1
        if self.calls_left == 0:
            raise KeyboardInterrupt
        return -0.5 * (((x - self.location - shift) / self.scale) ** 2).sum(1)


def make(chains=16, steps=5, **options):
    return dmh.Sampler(Gaussian(), torch.zeros(chains, 2), steps, **{"seed": 0, **options})


def train(sampler, steps, *context):
    optimiser = torch.optim.SGD(sampler.parameters(), 0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        chains = sampler(*context)
        (chains.expectation() - 3).square().sum().backward()
        optimiser.step()
    return chains


def test_warms_up_once_and_then_continues():
    sampler = make()
    first, second = sampler(), sampler()
    assert first._run.tape.first_step > 0 == second._run.tape.first_step
    assert torch.equal(second._run.tape.states[:, 0], first.draws[:, -1])
    assert not torch.equal(first._run.tape.log_uniform, sampler()._run.tape.log_uniform)


def test_trains_and_its_proposal_follows_the_target():
    sampler = make(64)
    train(sampler, 100)
    assert (sampler.log_prob.location - 3).abs().max() < 0.15
    before = sampler().proposal.scale_tril.diagonal()
    sampler.log_prob.scale = torch.tensor([3.0, 1.0])
    for _ in range(60):
        chains = sampler()
    assert (chains.proposal.scale_tril.diagonal() / before).tolist() == pytest.approx(
        [3, 1], rel=0.25
    )


@pytest.mark.parametrize(
    "options", [{}, {"proposal": dmh.HMC()}, {"proposal": dmh.RandomWalk(1.0)}]
)
@pytest.mark.parametrize("context", [(), (torch.ones(16, 1),)])
@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.one_in(4)
def test_resumes_bit_for_bit(options, context, steps):
    sampler, file = make(**options), io.BytesIO()
    if steps:
        train(sampler, steps, *context)
    torch.save(sampler.state_dict(), file)
    file.seek(0)
    resumed = make(**options, seed=99)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(train(sampler, 3, *context).draws, train(resumed, 3, *context).draws)
    assert torch.equal(sampler.log_prob.location, resumed.log_prob.location)


@pytest.mark.parametrize("warm", [False, True])
def test_an_interrupted_call_leaves_no_trace(warm):
    sampler, twin = make(steps=100), make(steps=100)
    if warm:
        sampler(), twin()
    sampler.log_prob.calls_left = 12
    with pytest.raises(KeyboardInterrupt):
        sampler()
    assert torch.equal(sampler().draws, twin().draws)


def test_to_converts_chains_parameters_and_context():
    sampler = make(context=torch.ones(16, 1))
    sampler()
    chains = sampler.to(F64)()
    assert (
        chains.draws.dtype
        == chains.proposal.scale_tril.dtype
        == sampler.log_prob.location.dtype
        == F64
    )
    assert chains._run.tape.first_step == 0
    assert sampler.to("meta")._memory.states.is_meta


def test_a_new_context_gets_new_chains_and_the_same_one_does_not():
    sampler = make(256, 1)
    sampler(zeros(256, 1) + 40)
    context = zeros(256, 1) - 40
    assert_matches(mean_and_error(sampler(context).draws[:, 0]), [-40, -40], 0.1)
    assert sampler(context.clone())._run.tape.first_step == 0
    context += 80
    assert_matches(mean_and_error(sampler(context).draws[:, 0]), [40, 40], 0.1)
    assert sampler(context[:100]).draws.shape == (100, 1, 2)
    with pytest.raises(ValueError, match="context has shape"):
        sampler(zeros(300, 1))


@pytest.mark.slow
@pytest.mark.study
def test_memory_stays_flat_over_many_steps_without_the_collector():
    def live_tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    sampler = make(8, 2)
    train(sampler, 20)
    gc.collect()
    gc.disable()
    try:
        before = live_tensors()
        train(sampler, 200)
        assert live_tensors() <= before + 10
    finally:
        gc.enable()


def test_init_restarts_the_chains_for_one_call():
    sampler = make(proposal=dmh.RandomWalk(0.1), warmup=10)
    before = sampler().draws
    chains = sampler(init=zeros(4, 2) + 30)
    assert chains.draws.shape == (4, 5, 2) and chains.draws.dtype == torch.float32
    assert (chains.draws[:, 0] - 30).abs().max() < 0.5
    start = sampler()._run.tape.states[:, 0]
    assert torch.equal(start, torch.cat([chains.draws[:, -1], before[4:, -1]]))
    for bad in (zeros(17, 2), zeros(16, 3), {"x": zeros(16, 2)}):
        with pytest.raises(ValueError, match="init has"):
            sampler(init=bad)


def test_an_encoder_gets_its_gradient_through_init():
    options = {"proposal": dmh.RandomWalk(1.0), "horizon": "finite", "seed": 0}
    code = torch.ones(64, 2, requires_grad=True)
    runs = make(64, **options)(init=2 * code), dmh.sample(Gaussian(), 2 * code, 5, **options)
    found, wanted = (torch.autograd.grad(chains.expectation().sum(), code)[0] for chains in runs)
    assert torch.equal(found, wanted) and found.sum() > 0.5
