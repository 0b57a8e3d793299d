import pytest
import torch

F64 = torch.float64


def study(*values):
    return pytest.param(*values, marks=pytest.mark.study)


def studies_but(values, *quick):
    """Parameters of a test, of which all but these are left to `make studies`."""
    assert set(quick) <= set(values)
    return [value if value in quick else study(value) for value in values]


def parameter(value, dtype=F64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def zeros(*shape, dtype=F64):
    return torch.zeros(shape, dtype=dtype)


def randn(*shape, seed=0, dtype=F64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def gaussian(location=0.0, scale=1.0):
    return lambda x: -0.5 * (((x - location) / scale) ** 2).reshape(len(x), -1).sum(1)


def assert_matches(estimate, exact, stderr_below):
    """Within four standard errors, which are small enough that noise cannot pass."""
    value, stderr = (part.double() for part in estimate)
    exact = torch.as_tensor(exact, dtype=F64).detach()
    assert ((value - exact).abs() <= 4 * stderr + 1e-9).all(), (value, exact, stderr)
    assert (stderr < stderr_below).all(), stderr


def mean_and_error(values):
    """Of independent values along the first axis."""
    values = values.double()
    return values.mean(0), values.std(0) / len(values) ** 0.5


def quadrature(log_prob, f, wrt, low=-12.0, high=12.0):
    """The derivative of a one-dimensional expectation, by the midpoint rule."""
    grid = low + (torch.arange(48_000, dtype=F64)[:, None] + 0.5) * (high - low) / 48_000
    return torch.autograd.grad(log_prob(grid).softmax(0) @ f(grid).double(), wrt)[0]
