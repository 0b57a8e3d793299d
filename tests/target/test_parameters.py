"""An accelerator runs backward passes on a thread of its own, so no result may depend on one."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchdmh as dmh
from torchdmh._graph.cost import Cost
from torchdmh._target.parameters import ParameterCopies, leaves_of

from ..helpers import parameter, randn, zeros


def in_a_new_thread(function):
    """Its nodes are numbered from zero again."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


class Same(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, grad):
        return grad


@pytest.mark.parametrize("inner", [Same.apply, torch.vmap(torch.sin), torch.func.grad(torch.sum)])
@pytest.mark.parametrize("run", [lambda function: function(), in_a_new_thread])
def test_only_what_was_captured_is_copied(inner, run):
    theta = parameter([1.0, 2.0])
    captured = sum(theta * n for n in range(50))

    def copied():
        with ParameterCopies() as copies:
            return copies, inner(captured * 2) * captured

    copies, result = run(copied)
    assert [id(x) for x in copies.originals] == [id(captured)]
    assert [id(x) for x in leaves_of(result)] == [id(x) for x in copies.leaves]


def test_a_graph_is_rebuilt_in_another_thread(monkeypatch):
    monkeypatch.setattr(Cost, "chunk_rows", 100)
    grads = []
    for run in (lambda function: function(), in_a_new_thread):
        theta = parameter(0.5)
        scale = (theta * randn(50)).exp().mean()
        f = torch.func.grad(lambda x, scale=scale: (scale * x).sin().sum())
        chains = dmh.sample(lambda x: -(x**2), zeros(16), 50, warmup=20, seed=0)
        run(chains.expectation(f).backward)
        grads.append(theta.grad)
    assert grads[0] == grads[1] != 0
