"""Small results of every kind that users store, and what can be asked of each.

``python -m tests.storage.examples FOLDER`` saves them, each beside its answers. The folder
``format_1`` was written that way by commit 8db9c29, and ``format_2`` by the commit that added it.
The stored files name the classes and functions here, so those must stay.
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam import LocScaleReparam
from torch import nn

import torchdmh as dmh

F64 = torch.float64
PYRO = {"num_chains": 12, "num_steps": 20, "warmup": 60, "seed": 0}


def zeros(*shape):
    return torch.zeros(shape, dtype=F64)


class Target(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(0.5, dtype=F64))

    def forward(self, x, shift=0):
        return -0.5 * (x - self.theta - shift).square().sum(1)

    def two_modes(self, x):
        return torch.logaddexp(self(x - 8), self(x + 8))

    def mixed(self, state, context):
        return self(state["x"], context["shift"]) + self.theta * state["k"].sum(1)

    def conditional(self, state):
        return torch.distributions.Normal(0.5 * state["x"], 1.0)


class Network(Target):
    def __init__(self):
        super().__init__()
        self.layer = nn.utils.spectral_norm(nn.Linear(2, 3, dtype=F64))

    def forward(self, x):
        self.last = torch.distributions.Normal(0.0, 1.0)
        return super().forward(x) + self.layer(x).tanh().sum(1)


class Holder(Target):
    def __init__(self, **options):
        super().__init__()
        self.sampler = dmh.Sampler(self, zeros(8, 2), 10, seed=0, **options)


class Wider(dmh.RandomWalk):
    """A proposal of the user's."""


def hierarchy(y, theta):
    tau = pyro.sample("tau", dist.HalfNormal(theta))
    with pyro.plate("groups", len(y)):
        mean = pyro.sample("mean", dist.Normal(0.25, tau))
        pyro.sample("y", dist.Normal(mean, 5.0), obs=y)
    pyro.deterministic("total", mean.sum())


def reparametrised(y, theta):
    pyro.poutine.reparam(hierarchy, {"mean": LocScaleReparam(0.0)})(y, theta)


def mixture(y, theta):
    shift = pyro.sample("shift", dist.Normal(theta, 1.0))
    with pyro.plate("data", len(y)):
        z = pyro.sample("z", dist.Bernoulli(zeros() + 0.3))
        pyro.sample("y", dist.Normal(shift * z, 1.0), obs=y)
    pyro.sample("soft", dist.Bernoulli(logits=shift, validate_args=False), obs=zeros() + 0.5)


def branching(y, theta):
    x = pyro.sample("x", dist.Normal(theta, 1.0))
    pyro.sample("y", dist.Normal(x if x > 0 else x / 2, 1.0), obs=y[0])


def with_context(y, theta, shift):
    x = pyro.sample("x", dist.Normal(theta + shift, 1.0))
    pyro.sample("y", dist.Normal(x, 1.0), obs=y[0])


def squared_tau(sites):
    return sites["tau"] ** 2


def _chains(target, method=None, init=None, **options):
    log_prob = target if method is None else getattr(target, method)
    init = zeros(8, 2) if init is None else init
    chains = dmh.sample(log_prob, init, 20, **{"warmup": 40, "seed": 0, **options})
    # Whatever a result caches on use is then stored too.
    answers(chains, target.theta)
    return chains, target.theta


def _mixed():
    target = Target()
    moves = [
        dmh.Block(dmh.FromDistribution(target.conditional), "x"),
        dmh.Block(Wider(), "x", size=1),
        dmh.Block(dmh.SingleSite([0, 1]), "k"),
    ]
    init = {"x": zeros(8, 2), "k": zeros(8, 3).long()}
    context = {"shift": torch.arange(8, dtype=F64)[:, None] % 2}
    return _chains(target, "mixed", init, proposal=dmh.Mixture(moves), context=context)


def _pyro(function, model, **options):
    y, theta = torch.tensor([1.0, -0.5, 2.0], dtype=F64), (zeros() + 1).requires_grad_()
    return function(model, (y, theta), **PYRO | options), theta


def _holder(calls, **options):
    holder = Holder(**options)
    for _ in range(calls):
        holder.sampler().expectation().sum().backward()
    return holder, holder.theta


def _jumping_sampler():
    target = Target()
    init = zeros(16, 1) + 8 - 16 * (torch.arange(16)[:, None] % 2)
    holder = nn.ModuleDict({"target": target})
    holder["sampler"] = dmh.Sampler(target.two_modes, init, 10, seed=0)
    holder["sampler"]()
    return holder, target.theta


def _annealed(**options):
    target, base = Target(), torch.distributions.Normal(zeros(2), 1.0)
    return dmh.anneal(target, base, 5, seed=0, **options), target.theta


EXAMPLES = {
    "walk": lambda: _chains(Target(), thin=2),
    "hmc": lambda: _chains(Target(), proposal=dmh.HMC()),
    "finite": lambda: _chains(Target(), proposal=dmh.MALA(0.8), horizon="finite", warmup=2),
    "periodic": lambda: _chains(Target(), proposal=dmh.RandomWalk(1.0, period=3.0)),
    "jump": lambda: _chains(
        Target(), "two_modes", zeros(16, 1) + 8 - 16 * (torch.arange(16)[:, None] % 2), warmup=None
    ),
    "mixed": _mixed,
    "network": lambda: _chains(Network()),
    "pyro_centred": lambda: _pyro(dmh.pyro.sample, hierarchy, warmup=200),
    "pyro_discrete": lambda: _pyro(dmh.pyro.sample, mixture),
    "pyro_looped": lambda: _pyro(dmh.pyro.sample, branching, num_chains=4, warmup=10),
    "pyro_context": lambda: _pyro(dmh.pyro.sample, with_context, context=zeros(12) + 1),
    "report": lambda: _pyro(dmh.pyro.sensitivity, hierarchy, warmup=200, prior_sites=["tau"]),
    "report_reparametrised": lambda: _pyro(dmh.pyro.sensitivity, reparametrised, f=squared_tau),
    "report_lambda": lambda: _pyro(dmh.pyro.sensitivity, mixture, f=lambda x: x["shift"] ** 3),
    "annealed": lambda: _annealed(num_chains=64),
    "annealed_context": lambda: _annealed(context=torch.arange(64.0).double()[:, None] % 2),
    "sampler_cold": lambda: _holder(0, warmup=20),
    "sampler": lambda: _holder(2, proposal=dmh.MALA(), context=zeros(8, 1) + 1),
    "sampler_jump": _jumping_sampler,
}


def _of_chains(chains, theta):
    options = {"control": None, "keep": 1.0}
    means = chains.expectation(**options)
    total = sum(x.sum() for x in means.values()) if isinstance(means, dict) else means.sum()
    estimates = chains.gradient(None, theta, **options)
    return {
        "draws": chains.draws,
        "acceptance_rate": chains.acceptance_rate,
        "thin": chains.thin,
        "backward": torch.autograd.grad(total, theta),
        "gradient": {k: tuple(v) for k, v in estimates.items()}
        if isinstance(estimates, dict)
        else tuple(estimates),
        "summary": chains.summary().rows,
    }


def _of_report(report):
    by_site = lambda found: {name: tuple(estimate) for name, estimate in found.items()}
    return {
        "mean": by_site(report.mean),
        "sd": report.sd,
        "prior": by_site(report.prior),
        "likelihood": by_site(report.likelihood),
        "by_site": {name: by_site(found) for name, found in report.by_site.items()},
        "spread": by_site(report.derivative("sd")),
        "quantile": by_site(report.derivative(0.7, "likelihood")),
        "conflicts": len(report.conflicts),
        "expectation": report.chains.expectation(),
        "log_prior": {k: v.values for k, v in report.to_arviz().log_prior.items()},
    }


def answers(result, theta):
    """Plain values, which later versions must give too."""
    if isinstance(result, dmh.Chains):
        return _of_chains(result, theta)
    if isinstance(result, dmh.Annealed):
        return result.draws, result.log_weights, result.ess, result.bound(), *result.log_normalizer
    if isinstance(result, nn.Module):
        return [_of_chains(result.sampler(), theta) for _ in range(2)], result.state_dict()
    return _of_report(result)


def load(path):
    with gzip.open(path) as file:
        return torch.load(file, weights_only=False)


if __name__ == "__main__":
    from tests.storage import examples

    warnings.simplefilter("ignore")
    for name, make in examples.EXAMPLES.items():
        torch.manual_seed(0)
        stored = make()
        expected = examples.answers(*pickle.loads(pickle.dumps(stored)))
        with gzip.open(Path(sys.argv[1], f"{name}.pt.gz"), "wb") as file:
            torch.save((stored, expected), file)
