import pytest
import torch

from torchdmh._graph.play import played_back

from ..helpers import randn

WEIGHTS = randn(3, 3)


def with_gradient(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = torch.vmap(lambda row: (WEIGHTS @ row).logsumexp(0))(x)
        return value.detach(), *torch.autograd.grad(value.sum(), x)


def written_through_a_view(x):
    out = torch.zeros_like(x)
    out[:, 1:].add_(x[:, :2])
    return (out,)


def several_results(x):
    first, rest = x.split([1, 2], 1)
    (only,) = first.unbind(1)
    return only.squeeze() * torch.tensor(2.0), rest.max(1).values.reshape(len(x), 1)


@pytest.mark.parametrize("function", [with_gradient, written_through_a_view, several_results])
@pytest.mark.parametrize("rows", [1, 2, 3, 100])
def test_a_playback_gives_the_same_values_for_any_batch(function, rows):
    x = randn(3, rows, seed=1).T
    torch.testing.assert_close(
        played_back(function, [randn(5, 3)])(x), function(x.contiguous()), rtol=0, atol=1e-15
    )


def test_a_function_that_reads_the_state_is_not_played_back():
    assert played_back(lambda x: (x * float(x[0, 0]),), [randn(5, 3)]) is None
