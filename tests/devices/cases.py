"""The public interface on a simulated accelerator, with float64 and without, in float32 states.

`test_devices.py` runs these. To run some by hand: `pytest tests/devices/cases.py -k NAME`.
"""

import io
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchdmh as dmh
from torchdmh.examples import boltzmann

from ..helpers import assert_matches as assert_matches_on_cpu
from ..helpers import gaussian, mean_and_error
from .simulated import Accelerator

ACCELERATOR = Accelerator()
DEVICE = ACCELERATOR.device
AT_HALF = math.exp(-0.125) / math.sqrt(2 * math.pi)


@pytest.fixture(autouse=True, params=["with_float64", "float32_only"])
def precision(request):
    ACCELERATOR.has_float64 = request.param == "with_float64"


def on_device(value, grad=False):
    return torch.as_tensor(value).to(DEVICE).requires_grad_(grad)


def assert_matches(estimate, exact, stderr_below):
    assert all(part.device == DEVICE for part in estimate)
    assert_matches_on_cpu([part.detach().cpu() for part in estimate], exact, stderr_below)


def stationary(proposal=None, chains=1024, steps=20, **options):
    theta, init = on_device(0.5, True), on_device(0.5 + torch.randn(chains, 2))
    options = {"warmup": 0, "proposal": proposal or dmh.RandomWalk(1.5), "seed": 0, **options}
    return theta, dmh.sample(gaussian(theta), init, steps, **options)


def test_the_device_refuses_what_a_real_one_would():
    x = on_device([1.0, 2.0])
    assert (x * torch.tensor(2.0)).tolist() == [2, 4]
    for mixed in (lambda: x + torch.ones(2), lambda: torch.stack([x[0], torch.ones(())])):
        with pytest.raises(RuntimeError, match="and on the CPU"):
            mixed()
    before = ACCELERATOR.reads
    x.sum().item(), x.cpu(), x[x > 1], x.nonzero(), x.exp()
    assert ACCELERATOR.reads - before == 4
    if not ACCELERATOR.has_float64:
        with pytest.raises(TypeError, match="no float64"):
            x.double()


PROPOSALS = {
    "walk": lambda: dmh.RandomWalk(scale_tril=1.5 * torch.eye(2)),
    "MALA": lambda: dmh.MALA(1.0),
    "HMC": lambda: dmh.HMC(0.6, 2),
    "numbers": lambda: dmh.Independence(Normal(0.0, 2.0)),
    "distribution": lambda: dmh.FromDistribution(lambda x: Normal(0.5 * x, 1.0)),
    "mixture": lambda: dmh.Mixture([dmh.MALA(1.0), dmh.RandomWalk(2.0)], [4, 1]),
    "block": lambda: dmh.Block(dmh.RandomWalk(2.0), size=1),
}


@pytest.mark.parametrize("name", PROPOSALS)
def test_proposals(name):
    theta, chains = stationary(PROPOSALS[name]())
    found = chains.gradient(lambda x: x[:, 0] > 1, theta, control=None)
    assert_matches(found, AT_HALF, 0.02)
    chains.expectation(lambda x: x[:, 0] > 1, control=None).backward()
    assert theta.grad.item() == pytest.approx(found.value.item(), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "score"},
        {"estimator": "combined"},
        {"keep": 1.0},
        {"control": 1},
        {"control": 2},
    ],
    ids=str,
)
def test_estimators(options):
    theta, chains = stationary()
    found = chains.gradient(lambda x: x[:, 0] ** 3, theta, **{"control": None, **options})
    assert_matches(found, 3.75, 0.25)


def test_control_variates_come_on_by_themselves_in_badly_scaled_coordinates():
    theta, scales = on_device(0.0, True), on_device([1e-3, 1e3])
    init, proposal = on_device(torch.randn(1024, 2)) * scales, dmh.MALA(1.0, scale_tril=scales)
    chains = dmh.sample(gaussian(theta * scales, scales), init, 100, warmup=0, proposal=proposal)
    found = chains.gradient(lambda x: (x[:, 0] / 1e-3 + 1) ** 2, theta)
    assert_matches([found.value, found.stderr + 1e-5], 2.0, 0.01)
    assert chains.summary().control == "degree 2"


@pytest.mark.parametrize("proposal", [dmh.RandomWalk, dmh.MALA])
def test_warm_up_learns_a_narrow_ridge(proposal):
    theta = on_device(0.0, True)
    log_prob = lambda x: -0.5 * ((x[:, 0] - theta) ** 2 + (300 * (x[:, 1] - x[:, 0])) ** 2)
    chains = dmh.sample(log_prob, on_device(torch.zeros(128, 2)), 60, proposal=proposal(), seed=0)
    assert_matches(chains.gradient(None, theta, control=None), 1.0, 0.1)


def test_spins_against_a_sum_over_their_states():
    theta, bonds = on_device(0.3, True), lambda s: (s * s.roll(1, 1)).sum(1)
    init, flips = on_device(torch.ones(512, 4, dtype=torch.int64)), dmh.SingleSite([-1, 1])
    chains = dmh.sample(lambda s: theta * bonds(s), init, 30, warmup=60, proposal=flips, seed=0)
    each = bonds(torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 4))
    weights = (0.3 * each).softmax(0)
    assert_matches(chains.gradient(bonds, theta), weights @ (each - weights @ each) ** 2, 0.3)


def test_layers_of_bits():
    machine = boltzmann.Machine(3, 2).to(DEVICE)
    init = {"visible": on_device(torch.zeros(512, 3)), "hidden": on_device(torch.zeros(512, 2))}
    chains = dmh.sample(machine, init, 20, warmup=20, proposal=machine.gibbs(), seed=0)
    bits = on_device(torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 5))
    mean = machine({"visible": bits[:, :3], "hidden": bits[:, 3:]}).softmax(0) @ bits[:, 0]
    (exact,) = torch.autograd.grad(mean, machine.visible_bias)
    found = chains.gradient(lambda x: x["visible"][:, 0], machine.visible_bias)
    assert_matches(found, exact.cpu(), 0.02)


def test_a_context_and_thinning():
    centres, walk = on_device([-1.0, 2.0], True), dmh.RandomWalk(2.0)
    rows = centres.repeat(256)
    options = {"warmup": 0, "proposal": walk, "context": rows, "thin": 2, "seed": 0}
    init = rows.detach() + on_device(torch.randn(512))
    chains = dmh.sample(lambda x, c: -0.5 * (x - c) ** 2, init, 15, **options)
    assert_matches(chains.gradient(lambda x, _: x, centres, control=None), 0.5, 0.04)


def test_a_lag_and_a_finite_run():
    theta, chains = stationary(chains=512)
    assert_matches(chains.gradient(lambda x, y: (x + y)[:, 0], theta, lag=1), 2.0, 0.15)
    scale = on_device(1.0, True)
    options = {"proposal": dmh.RandomWalk(scale), "horizon": "finite", "seed": 0}
    flat = dmh.sample(lambda x: 0 * x, on_device(torch.zeros(2048)), 5, **options)
    assert_matches(flat.gradient(torch.square, scale), 6.0, 0.25)


def test_a_threshold_and_a_wall_that_move():
    level, (_, chains) = on_device(1.0, True), stationary(steps=40)
    assert_matches(chains.gradient(lambda x: x[:, 0] > level, level), -AT_HALF, 0.03)
    log_prob = lambda x: torch.where((x > 0) & (x < level), 0 * x, -math.inf)
    options = {"warmup": 0, "proposal": dmh.RandomWalk(0.5), "seed": 0}
    uniform = dmh.sample(log_prob, on_device(torch.rand(1024)), 40, **options)
    assert_matches(uniform.gradient(None, level, estimator="score"), 0.5, 0.05)


def test_quantiles_reweighting_and_summaries():
    theta, chains = stationary(steps=40)
    found = chains.quantile(on_device([0.5, 0.8]), lambda x: x[:, 0])
    assert found.tolist() == pytest.approx([0.5, 1.342], abs=0.06)
    assert torch.autograd.grad(found.mean(), theta)[0].item() == pytest.approx(1, abs=0.1)
    square = chains.reweight().expectation(lambda x: x[:, 0] ** 2)
    (slope,) = torch.autograd.grad(square, theta, create_graph=True)
    assert torch.autograd.grad(slope, theta)[0].item() == pytest.approx(2, abs=0.4)
    assert chains.summary()["x[0]"]["sd"] == pytest.approx(1, abs=0.05)
    assert chains.to_arviz().posterior["x"].shape == (1024, 40, 2)


def test_annealing():
    theta = on_device(0.5, True)
    base, schedule = Normal(on_device(torch.zeros(2)), 1.0), on_device(torch.linspace(0, 1, 9))
    annealed = dmh.anneal(gaussian(theta), base, 8, schedule=schedule, num_chains=512, seed=0)
    assert_matches(annealed.log_normalizer, math.log(2 * math.pi), 0.03)
    annealed.bound().backward()
    assert -1 < theta.grad.item() < 0


PYRO = {"num_chains": 128, "num_steps": 40, "warmup": 100, "seed": 0}


@pytest.mark.parametrize("captured", [False, True])
def test_a_pyro_model_whose_priors_are_python_numbers(captured):
    data = on_device([1.0, 2.0, 3.0])

    def model(y=data):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mean + 0 * y, 1.0), obs=y)

    report = dmh.pyro.sensitivity(model, () if captured else (data,), **PYRO)
    blurred = lambda found: [found.value, found.stderr + 1e-5]
    assert_matches(report.mean["mean"], 1.5, 0.02)
    assert_matches(blurred(report.prior["mean"]), -0.375 * math.log(2), 0.02)
    assert_matches(blurred(report.hyperparameters["mean.loc"]["mean"]), 0.25, 0.02)
    assert_matches(blurred(report.influence["y"]["mean"]), [-0.125, 0.125, 0.375], 0.02)
    assert "mean" in str(report)
    assert report.robust_sd["mean"].item() == pytest.approx(0.125**0.5, abs=0.06)


def test_a_pyro_model_with_a_discrete_latent_and_its_evidence():
    def model(y):
        chance = pyro.sample("chance", dist.Beta(2.0, 2.0))
        on = pyro.sample("on", dist.Bernoulli(chance))
        pyro.sample("y", dist.Bernoulli(0.1 + 0.8 * on), obs=y)

    arguments = (on_device(1.0),)
    assert_matches(dmh.pyro.sensitivity(model, arguments, **PYRO).mean["chance"], 0.58, 0.01)
    evidence = dmh.pyro.evidence(model, arguments, num_chains=256, num_steps=10, seed=0)
    assert_matches(evidence, math.log(0.5), 0.03)


class Energy(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return gaussian(self.theta)(x)


def sampler_after(calls, proposal, log_prob=None):
    options = {"warmup": 30, "proposal": proposal, "seed": 0}
    sampler = dmh.Sampler(log_prob or Energy(), torch.zeros(64, 2), 5, **options).to(DEVICE)
    for _ in range(calls):
        sampler()
    return sampler


@pytest.mark.parametrize("proposal", [dmh.RandomWalk(1.5), dmh.MALA(1.0)], ids=["walk", "MALA"])
@pytest.mark.parametrize(("estimator", "most"), [("dmh", 10), ("score", 3)])
def test_a_training_step_reads_back_little(proposal, estimator, most):
    if not ACCELERATOR.has_float64:
        pytest.skip("the torch twin reads back in every step")
    sampler, reads, slopes = sampler_after(0, proposal), [], []
    for _ in range(15):
        before = ACCELERATOR.reads
        mean = sampler().expectation(lambda x: x[:, 0], estimator=estimator)
        slopes += torch.autograd.grad(mean, sampler.log_prob.theta)
        reads.append(ACCELERATOR.reads - before)
    assert max(reads[8:]) <= most
    assert_matches(mean_and_error(torch.stack(slopes)), 1.0, 0.1)


@pytest.mark.parametrize("estimator", ["dmh", "score"])
@pytest.mark.parametrize("early", [False, True], ids=["before backward", "before expectation"])
def test_training_notices_a_stepped_parameter_though_its_checks_are_postponed(estimator, early):
    sampler = sampler_after(4, dmh.RandomWalk(1.5))
    chains, theta = sampler(), sampler.log_prob.theta
    with pytest.raises(RuntimeError, match="no longer gives"):
        theta.data += 0.1 * early
        mean = chains.expectation(estimator=estimator).sum()
        theta.data += -0.1 if early else 0.1
        mean.backward()
    assert theta.grad is None


@pytest.mark.parametrize(("value", "message"), [(math.nan, "at the start"), (math.inf, r"\+inf")])
def test_training_notices_a_density_that_has_broken(value, message):
    offset = on_device(0.0)
    sampler = sampler_after(4, dmh.RandomWalk(1.5), lambda x: gaussian()(x) + offset)
    offset += value
    with pytest.raises(ValueError, match=message):
        sampler()
    offset.zero_()
    assert sampler().draws.isfinite().all()


def test_training_allows_soft_labels_on_every_call():
    label = on_device(0.3)
    soft = lambda x: Bernoulli(logits=x, validate_args=False).log_prob(label).sum(1)
    assert sampler_after(4, dmh.RandomWalk(1.5), soft)().acceptance_rate.mean() > 0.2


def test_a_checkpoint_moves_between_devices():
    sampler = sampler_after(2, dmh.RandomWalk())
    torch.save(sampler.state_dict(), file := io.BytesIO())
    here, there = (sampler_after(0, dmh.RandomWalk()) for _ in range(2))
    for other, place in ((here, DEVICE), (there.cpu(), "cpu")):
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), map_location=place))
    expected = sampler().draws.cpu()
    assert torch.equal(here().draws.cpu(), expected)
    back = sampler_after(0, dmh.RandomWalk())
    back.load_state_dict(there.state_dict())
    torch.testing.assert_close(back().draws.cpu(), expected)
