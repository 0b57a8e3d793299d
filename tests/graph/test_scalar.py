"""The scalar program gives torch's values and gradients."""

import math
import random

import pytest
import torch
from torch.nn import functional as nn

from torchdmh._graph.fixed import Fixed, values_of, with_slopes
from torchdmh._graph.scalar import Scalar
from torchdmh._kernels.scalar import Program

from ..helpers import F64, randn

pytestmark = pytest.mark.filterwarnings("error")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, F64], ids=["float32", "float64"])
DATA = randn(4, 4)
UNARY = {
    **{
        name: getattr(torch, name)
        for name in """neg abs sign floor ceil trunc round sqrt rsqrt exp exp2 expm1 log log2 log10
        log1p sigmoid logit tanh sinh cosh atanh lgamma sin cos tan atan erf erfc reciprocal relu
        square nan_to_num""".split()  # noqa: SIM905
    },
    **{name: getattr(nn, name) for name in ("softplus", "logsigmoid", "silu", "elu", "gelu")},
    **{f"power {n}": lambda x, n=n: x**n for n in (3, -1, -2, 0.5, 1.7, 4, 0)},
    "clamp": lambda x: x.clamp(-1, 1),
    "2^x": lambda x: 2**x,
    "ndtr": torch.special.ndtr,
}
BINARY = {
    **{
        name: getattr(torch, name)
        for name in """add sub mul div pow maximum minimum fmod remainder logaddexp xlogy lt le gt
        ge eq ne""".split()  # noqa: SIM905
    },
    "xlog1py": torch.special.xlog1py,
    "where": lambda a, b: torch.where((a > 0) & ~(b > 1), a, b),
}
# Each keeps a row's shape of (3, 4).
SHAPED = {
    "sum": lambda x: x + x.sum(1, keepdim=True),
    "mean": lambda x: x - x.mean((1, 2), keepdim=True),
    "prod": lambda x: x.prod(2, keepdim=True).expand_as(x),
    "amax": lambda x: x - x.amax(2, keepdim=True),
    "logsumexp": lambda x: x - x.logsumexp(1, keepdim=True),
    "softmax": lambda x: x.softmax(2) + x.log_softmax(1),
    "cumsum": lambda x: x.cumsum(2) + x.cumprod(1) + x.logcumsumexp(2),
    "moves": lambda x: torch.cat([x[:, 1:], x[:, :1].flip(2)], 1).roll(1, 2),
    "index": lambda x: x[:, [2, 0, 0]][:, :, [3, 1, 1, 0]],
    "index_add": lambda x: x.index_add(1, torch.tensor([0, 0, 2]), x),
    "scatter_add": lambda x: x.scatter_add(2, (DATA[:3] > 0).long().expand_as(x), x),
    "pad": lambda x: nn.pad(x[:, :, 1:], (1, 0), value=0.5).tril(1),
    "product": lambda x: x @ x.mT @ x / 8,
    "data": lambda x: x @ DATA.to(x),
    "norm": lambda x: x / x.norm(dim=2, keepdim=True) + x.var(2, keepdim=True),
    "solve": lambda x: torch.linalg.solve_triangular(
        x[:, :, :3].tanh() + 3 * torch.eye(3), x, upper=False
    ),
    "write": lambda x: x.clone().index_fill_(2, torch.tensor([1]), 2.0).mul_(x),
    "detach": lambda x: x * x.detach(),
}
SPECIAL = [
    0.0,
    1.0,
    -1.0,
    2.0,
    0.5,
    -2.5,
    30.0,
    -30.0,
    800.0,
    -800.0,
    math.inf,
    -math.inf,
    math.nan,
]


def scalar(function, *inputs, slopes=True):
    """With none of the checks that would hide a fault behind torch's answer."""
    program = Fixed(function, inputs)._scalar
    assert isinstance(program, Scalar)
    return program(program.program(slopes=slopes), *inputs)[0]


def assert_as_torch(function, x, slopes_where=lambda values: values.isfinite()):
    tolerance = 2e-5 if x.dtype == torch.float32 else 1e-11
    (values, slopes), expected = scalar(function, x), with_slopes(function, x)
    torch.testing.assert_close(values, expected[0], rtol=tolerance, atol=tolerance, equal_nan=True)
    rows = slopes_where(values)
    torch.testing.assert_close(slopes[rows], expected[1][rows], rtol=10 * tolerance, atol=tolerance)


@DTYPES
@pytest.mark.parametrize("name", UNARY)
def test_a_function_of_one_number(name, dtype):
    x = torch.cat([torch.tensor(SPECIAL), 3 * randn(200), randn(50).mul(8).exp()])[:, None].to(
        dtype
    )
    # On a bound of clamp the slope is 1 in torch 2.13, and 0 in 2.14.
    on_kink = (x[:, 0].abs() == 1) & (name == "clamp")
    ordinary = lambda values: values.isfinite() & x[:, 0].isfinite() & ~on_kink
    assert_as_torch(lambda x: UNARY[name](x[:, 0]), x, ordinary)


@DTYPES
@pytest.mark.parametrize("name", BINARY)
def test_a_function_of_two_numbers(name, dtype):
    x = torch.cat([torch.cartesian_prod(*[torch.tensor(SPECIAL)] * 2), 2 * randn(200, 2)]).to(dtype)
    ordinary = lambda values: (values.abs() < 1e30) & (x.abs() < 100).all(1)
    assert_as_torch(lambda x: BINARY[name](x[:, 0], x[:, 1]).to(dtype), x, ordinary)


@DTYPES
@pytest.mark.parametrize("name", SHAPED)
def test_a_function_of_a_matrix(name, dtype):
    function = lambda x: SHAPED[name](x.view(-1, 3, 4)).flatten(1)
    assert_as_torch(function, randn(40, 12, dtype=dtype), lambda _: slice(None))


def random_program(seed):
    rng = random.Random(seed)
    tame = "neg abs sigmoid tanh sin atan erf softplus logsigmoid silu square clamp".split()  # noqa: SIM905
    pairs = "add sub mul maximum minimum logaddexp where".split()  # noqa: SIM905
    tables = (UNARY, tame, 1), (BINARY, pairs, 2), (SHAPED, list(SHAPED), 1)
    steps = []
    for count in range(2, 14):
        table, names, operands = rng.choice(tables)
        steps.append((table[rng.choice(names)], [rng.randrange(count) for _ in range(operands)]))

    def function(x):
        made = [x.view(-1, 3, 4), DATA[:3].to(x).expand(len(x), 3, 4)]
        for step, places in steps:
            made.append(3 * (step(*(made[n] for n in places)) / 3).atan())
        return sum(made[-5:]).add(made[0]).mean((1, 2))

    return function


@DTYPES
@pytest.mark.parametrize("seed", range(30))
def test_a_random_program(seed, dtype):
    assert_as_torch(random_program(seed), randn(33 + seed, 12, seed=seed, dtype=dtype))


@DTYPES
@pytest.mark.parametrize("then", [torch.clone, torch.cholesky_inverse])
def test_a_cholesky_factor(then, dtype):
    def function(x):
        matrix = x.view(-1, 3, 3) @ x.view(-1, 3, 3).mT + torch.eye(3)
        return then(torch.linalg.cholesky(matrix)).flatten(1)

    assert_as_torch(function, randn(20, 9, dtype=dtype), lambda _: slice(None))


def test_torch_decides_whether_a_nearly_singular_matrix_has_a_factor_in_float32():
    def function(x):
        column = x[:, :2, None]
        return (
            torch.linalg.cholesky_ex(column @ column.mT + x[:, 2:, None] * torch.eye(2)).info + 0.0
        )

    x = torch.cat([randn(200, 2), 1e-9 * torch.ones(200, 1)], 1).float()
    fixed = Fixed(function, (torch.ones(4, 3),))
    assert fixed.is_scalar and 0 < function(x).count_nonzero() < 200
    assert fixed.evaluator(slopes=False)(x)[0].tolist() == function(x).tolist()


def test_rows_in_which_a_step_raises_go_to_the_guarded_function():
    function = lambda x: torch.linalg.cholesky(x[:, :, None])[:, 0, 0]
    guarded = lambda x: x[:, 0].sqrt().nan_to_num(-7)
    fixed = Fixed(function, (torch.ones(4, 1, dtype=F64),), guarded)
    values, slopes = fixed.evaluator(slopes=True)(torch.tensor([[4.0], [-1.0], [9.0]], dtype=F64))
    assert fixed.is_scalar and values.tolist() == [2, -7, 3] and slopes[:2, 0].tolist() == [0.25, 0]


@DTYPES
@pytest.mark.parametrize("outputs", [(), (2,)])
def test_a_large_product_stays_with_torch(outputs, dtype):
    data, x = randn(600, 80, dtype=dtype) / 9, randn(70, 80, seed=1, dtype=dtype)
    function = lambda x: nn.softplus(x.tanh() @ data.T).view(len(x), *outputs, -1).mean(-1)
    assert Fixed(function, (x,))._scalar._products is not None
    assert_as_torch(function, x)


def test_a_context_of_other_dtypes():
    inputs = randn(9, 2, dtype=torch.float32), torch.arange(9), randn(9, 2, 2)
    function = lambda x, count, matrix: (matrix @ x[..., None].double()).sum((1, 2)) * count
    torch.testing.assert_close(scalar(function, *inputs), list(with_slopes(function, *inputs)))


def test_threads_give_the_same_bits():
    function, x = random_program(0), randn(1000, 12)
    torch.set_num_threads(1)
    alone = scalar(function, x)
    torch.set_num_threads(2)
    torch.testing.assert_close(scalar(function, x), alone, rtol=0, atol=0)


@pytest.mark.parametrize("cause", ["operation", "library", "size", "disagreement"])
def test_anything_else_takes_the_tensor_path(cause, use_backend, monkeypatch):
    last = torch.special.i0 if cause == "operation" else torch.exp
    function, x = (lambda x: last(x).sum(1)), randn(50, 3)
    if cause == "library":
        use_backend("twin")
    elif cause == "size":
        monkeypatch.setattr("torchdmh._kernels.scalar.MOST_NODES", 4)
    elif cause == "disagreement":
        run = Program.__call__
        monkeypatch.setattr(Program, "__call__", lambda *args: [x + 1 for x in run(*args)])
    fixed = Fixed(function, (x,))
    assert not fixed.is_scalar
    torch.testing.assert_close(fixed.evaluator(slopes=False)(x), values_of(function, x))
    torch.testing.assert_close(fixed.evaluator(slopes=True)(x), with_slopes(function, x))


def test_slopes_of_many_outputs_come_from_forward_passes():
    data, x = randn(3, 20), randn(5, 3, seed=1)
    expected = (x @ data).cos()[:, :, None] * data.T
    torch.testing.assert_close(with_slopes(lambda x: (x @ data).sin(), x)[1], expected)
