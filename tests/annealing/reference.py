"""Exact expectations of short runs in one dimension, by quadrature over each step's noise.

A *rule* maps states ``(n,)`` and a log density to proposals and corrections, ``(n, nodes)``, and
the nodes' weights. Autograd through it gives the exact gradient.
"""

import torch
from torch import distributions as dist

import torchdmh as dmh
from torchdmh.proposals import Move

from ..helpers import F64


def normal_nodes(count):
    nodes = (torch.arange(count, dtype=F64) + 0.5) * 11 / count - 5.5
    return nodes, (-0.5 * nodes**2).softmax(0)


def nodes_for(x):
    """A kink costs a derivative about half a node's weight, which averages out over many states."""
    return normal_nodes(2000 if len(x) == 1 else 240 if len(x) < 1000 else 60)


def skewed(theta):
    return lambda x: -0.5 * (x - theta) ** 2 - torch.nn.functional.softplus(2 * x)


def slope(log_prob, x):
    x = x if x.requires_grad else x.clone().requires_grad_()
    return torch.autograd.grad(log_prob(x).sum(), x, create_graph=True)[0]


def gaussian_rule(mean, scale):
    """``mean`` takes the states and the log density, and ``scale`` the states."""

    def rule(x, log_prob):
        nodes, weights = nodes_for(x)
        at = lambda y: dist.Normal(mean(y, log_prob), scale(y))
        there = at(x[:, None])
        proposed = there.loc + there.scale * nodes + 0 * x[:, None]
        return proposed, at(proposed).log_prob(x[:, None]) - there.log_prob(proposed), weights

    return rule


def mala_rule(step):
    mean = lambda x, log_prob: x + step * (step * slope(log_prob, x) / 2).clamp(-1.5, 1.5)
    return gaussian_rule(mean, lambda _: step)


def mixed_rule(rules, shares):
    def rule(x, log_prob):
        proposed, corrections, weights = zip(*(part(x, log_prob) for part in rules), strict=True)
        weights = [share * weight for share, weight in zip(shares, weights, strict=True)]
        return torch.cat(proposed, 1), torch.cat(corrections, 1), torch.cat(weights)

    return rule


def hmc_rule(size):
    """Two leapfrog steps, or one time in four a Langevin step. The jitter is on a lattice."""

    def rule(x, log_prob):
        nodes, weights = normal_nodes(8000) if len(x) == 1 else nodes_for(x)
        position = x[:, None] + 0 * nodes
        index = torch.arange(position.numel(), dtype=F64).view_as(position)
        step = size * (0.6 + 0.4 * (index * (5**0.5 - 1) / 2 % 1))
        velocity = nodes + step * slope(log_prob, position) / 2
        for share in (1, 0.5):
            position = position + step * velocity
            velocity = velocity + share * step * slope(log_prob, position)
        return position, (nodes**2 - velocity**2) / 2, weights

    return mixed_rule([mala_rule(size), rule], [1 / 4, 3 / 4])


def after(rule, log_prob, x, value):
    """The expectation of ``value`` one transition on from each of ``x``."""
    proposed, correction, weights = rule(x, log_prob)
    accept = (log_prob(proposed) - log_prob(x)[:, None] + correction).clamp(max=0).exp()
    stay = value(x)
    return stay + (accept * (value(proposed.flatten()).view_as(proposed) - stay[:, None])) @ weights


class Sampled(dist.Normal):
    has_rsample = False


class Shrinking(dmh.Proposal):
    """A user's own, which works in place and draws its memory by a coin."""

    def __init__(self, scale):
        self.scale = scale

    def propose(self, current, target, rng):
        x = current.position.clone()
        coin = dist.Bernoulli(logits=self.scale.to(x).expand(len(x), 1) - 2)
        memory = rng.sample(coin)[0] / 2 + 0.25
        proposed = current.position.mul_(memory) + self.scale * rng.normal().to(x)
        correction = ((proposed - memory * x) ** 2 - (x - memory * proposed) ** 2).sum(1)
        return Move(target(proposed), correction / (2 * self.scale**2))


def _network(s):
    return lambda x: 0.5 * x + (s * x).tanh() - 0.5, lambda x: s * (0.8 + 0.2 * x.cos())


def _fixed(s, mean):
    return gaussian_rule(lambda x, _: mean(x), lambda _: s)


def _of_network(kind, s):
    mean, scale = _network(s)
    return dmh.FromDistribution(lambda x: kind(mean(x), scale(x)))


def _network_rule(s):
    mean, scale = _network(s)
    return gaussian_rule(lambda x, _: mean(x), scale)


def _flow(s):
    one = dist.Independent(dist.Normal(s.new_zeros(1), 1), 1)
    return dist.TransformedDistribution(one, [dist.AffineTransform(s - 2, s, event_dim=1)])


# For a parameter near 1.6: the proposal and its rule.
PROPOSALS = {
    "RandomWalk": (dmh.RandomWalk, lambda s: _fixed(s, lambda x: x)),
    "MALA": (dmh.MALA, mala_rule),
    "MALA's preconditioner": (lambda s: dmh.MALA(1.0, scale_tril=s.view(1, 1)), mala_rule),
    "HMC": (lambda s: dmh.HMC(s, 2), hmc_rule),
    "Independence": (
        lambda s: dmh.Independence(dist.Normal(s - 2, s)),
        lambda s: _fixed(s, lambda x: 0 * x + s - 2),
    ),
    "a flow": (lambda s: dmh.Independence(_flow(s)), lambda s: _fixed(s, lambda x: 0 * x + s - 2)),
    "FromDistribution": (lambda s: _of_network(dist.Normal, s), _network_rule),
    "no rsample": (lambda s: _of_network(Sampled, s), _network_rule),
    "Mixture": (
        lambda s: dmh.Mixture([dmh.RandomWalk(s), dmh.MALA(0.9)], torch.stack([s**2, s * 0 + 2])),
        lambda s: mixed_rule(
            [_fixed(s, lambda x: x), mala_rule(0.9)], [s**2 / (s**2 + 2), 2 / (s**2 + 2)]
        ),
    ),
    "a user's": (
        Shrinking,
        lambda s: mixed_rule(
            [_fixed(s, lambda x: 0.75 * x), _fixed(s, lambda x: 0.25 * x)],
            [(s - 2).sigmoid(), (2 - s).sigmoid()],
        ),
    ),
}
