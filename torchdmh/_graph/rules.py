"""torch's arithmetic, written in the operations of a scalar graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._kernels.scalar import Unsupported
from .nodes import Nodes

_LARGEST_FACTOR = 32


def _divide(a: Nodes, b: Any, rounding_mode: str | None = None) -> Nodes:
    if rounding_mode == "floor":
        return ((a - _remainder(a, b)) / b).apply("round")
    return a / b if rounding_mode is None else (a / b).apply("trunc")


def _remainder(a: Nodes, b: Any) -> Nodes:
    rest = a.apply("fmod", b)
    return (rest * a.of(b).apply("sign") < 0).choose(rest + b, rest)


_POWERS: dict[float, Callable[[Nodes], Nodes]] = {
    1: lambda x: x,
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    0.5: lambda x: x.apply("sqrt"),
    -0.5: lambda x: x.of(1) / x.apply("sqrt"),
    -1: lambda x: x.of(1) / x,
    -2: lambda x: x.of(1) / (x * x),
}


def _power(a: Any, b: Any) -> Nodes:
    if isinstance(b, Nodes):
        return b.of(a).apply("pow", b)
    return _POWERS[b](a) if b in _POWERS else a.apply("pow", b)


def _clamp(x: Nodes, min: Any = None, max: Any = None) -> Nodes:
    """At a bound, all the slope is the argument's."""
    x = x if min is None else (x >= min).choose(x, x.apply("maximum", min))
    return x if max is None else (x <= max).choose(x, x.apply("minimum", max))


def _log_sum_exp(x: Nodes, dim: Any, keepdim: bool = False) -> Nodes:
    top = x.fold("maximum", dim, True).apply("detach")
    top = top.apply("abs").eq(math.inf).choose(0, top)
    total = (x - top).apply("exp").fold("add", dim, keepdim).apply("log")
    return total + top.like(top.ids.reshape(total.ids.shape))


def _log_add_exp(a: Nodes, b: Nodes) -> Nodes:
    return _log_sum_exp(a.like(np.stack(np.broadcast_arrays(a.ids, b.ids))), 0)


def _log_softmax(x: Nodes, dim: int, _: bool) -> Nodes:
    x = x - x.fold("maximum", dim, True).apply("detach")
    return x - x.apply("exp").fold("add", dim, True).apply("log")


def _mean(x: Nodes, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Nodes:
    total = x.fold("add", dim, keepdim)
    return total / (x.ids.size / total.ids.size)


def _times_log(x: Any, y: Any, name: str) -> Nodes:
    x, y = (x, x.of(y)) if isinstance(x, Nodes) else (y.of(x), y)
    neutral = int(name == "log")
    endless = x.eq(0) & ((y <= neutral - 1) | y.eq(math.inf))
    return x * endless.choose(neutral, y).apply(name)


def _variance(x: Nodes, dim: Any = None, *, correction: Any = None, keepdim: bool = False) -> Nodes:
    offset = x - _mean(x, dim, True)
    total = (offset * offset).fold("add", dim, keepdim)
    return total / (x.ids.size / total.ids.size - (1 if correction is None else correction))


def _norm(x: Nodes, order: float = 2, dim: Any = None, keepdim: bool = False) -> Nodes:
    if order not in (1, 2):
        raise Unsupported("it takes another norm")
    total = (x * x if order == 2 else x.apply("abs")).fold("add", dim, keepdim)
    # Its slope at the origin is 0.
    return (
        total if order == 1 else total.eq(0).choose(0, total.eq(0).choose(1, total).apply("sqrt"))
    )


def _multivariate_log_gamma(x: Nodes, order: int) -> Nodes:
    each = (x[..., None] - np.arange(order) / 2).apply("lgamma")
    return each.fold("add", -1) + order * (order - 1) / 4 * math.log(math.pi)


def _elu(x: Nodes, alpha: float = 1, scale: float = 1, inner: float = 1) -> Nodes:
    return (x > 0).choose(x, ((x > 0).choose(0, x) * inner).apply("expm1") * alpha) * scale


def _softplus(x: Nodes) -> Nodes:
    return x.apply("softplus", (-x.apply("abs")).apply("exp"))


def _without_nan(x: Nodes, nan: float, posinf: float, neginf: float) -> Nodes:
    return x.ne(x).choose(nan, x.eq(math.inf).choose(posinf, x.eq(-math.inf).choose(neginf, x)))


def _product(a: Nodes, b: Nodes) -> Nodes:
    if b.ids.ndim == 1:
        return (a * b).fold("add", -1)
    return (a[..., None] * b[..., None, :, :]).fold("add", -2)


def _solve(
    a: Nodes, b: Nodes, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Nodes:
    if not left:
        return _solve(
            a.transposed, b.transposed, upper=not upper, unitriangular=unitriangular
        ).transposed
    batch, size = np.broadcast_shapes(a.ids.shape[:-2], b.ids.shape[:-2]), a.ids.shape[-1]
    x = a.like(np.broadcast_to(b.ids, batch + b.ids.shape[-2:]).copy())
    for i in reversed(range(size)) if upper else range(size):
        row, rest = x[..., i : i + 1, :], slice(0, i) if upper else slice(i + 1, size)
        row = row if unitriangular else row / a[..., i : i + 1, i : i + 1]
        x.ids[..., i : i + 1, :] = row.ids
        x.ids[..., rest, :] = (x[..., rest, :] - a[..., rest, i : i + 1] * row).ids
    return x


def _cholesky(a: Nodes, *, upper: bool = False, check_errors: bool = False) -> Sequence[Nodes]:
    """Its second result is 1 where it failed. Like torch's, its slope is a symmetric matrix."""
    if upper or check_errors or a.ids.shape[-1] > _LARGEST_FACTOR:
        raise Unsupported("torch is better at this Cholesky factor")
    middle = (a + a.transposed) * 0.5
    rest = a.apply("detach") + (middle - middle.apply("detach"))
    factor, failed = np.zeros_like(a.ids), a.of(0)
    for i in range(a.ids.shape[-1]):
        failed = failed | (rest[..., 0, 0] > 0).eq(0)
        root = rest[..., :1, 0].apply("sqrt")
        column = rest[..., 1:, 0] / root
        factor[..., i : i + 1, i], factor[..., i + 1 :, i] = root.ids, column.ids
        rest = rest[..., 1:, 1:] - column[..., None] * column[..., None, :]
    return a.like(factor), failed


def _cholesky_solve(b: Nodes, factor: Nodes, upper: bool = False) -> Nodes:
    lower, transposed = (factor.transposed, factor) if upper else (factor, factor.transposed)
    return _solve(transposed, _solve(lower, b, upper=False), upper=True)


def _folding(name: str) -> Callable[..., Nodes]:
    return lambda x, dim=None, keepdim=False, dtype=None: x.fold(name, dim, keepdim)


def _direct(name: str) -> Callable[..., Nodes]:
    return lambda x, *others: x.apply(name, *others)


_DIRECT = """mul neg abs sign maximum minimum lt le gt ge eq ne detach floor trunc round sqrt exp
    expm1 log log1p sigmoid tanh lgamma fmod sin cos atan erf erfc"""
# By ATen's name, with its arguments.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _direct(name) for name in _DIRECT.split()},
    "add": lambda a, b, alpha=1: a + (b if alpha == 1 else b * alpha),
    "sub": lambda a, b, alpha=1: a - (b if alpha == 1 else b * alpha),
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "div": _divide,
    "remainder": _remainder,
    "pow": _power,
    "reciprocal": _POWERS[-1],
    "rsqrt": _POWERS[-0.5],
    "sgn": _direct("sign"),
    "ceil": lambda x: -(-x).apply("floor"),
    "exp2": lambda x: _power(2, x),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * 0.5,
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    "logit": lambda x: (x / (1 - x)).apply("log"),
    "relu": lambda x: (x <= 0).choose(0, x),
    "silu": lambda x: x * x.apply("sigmoid"),
    "softplus": lambda x, beta=1, limit=20: (x * beta > limit).choose(
        x, _softplus(x * beta) / beta
    ),
    **dict.fromkeys(("log_sigmoid", "log_sigmoid_forward"), lambda x: -_softplus(-x)),
    "xlogy": lambda x, y: _times_log(x, y, "log"),
    "special_xlog1py": lambda x, y: _times_log(x, y, "log1p"),
    "logaddexp": _log_add_exp,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "where": Nodes.choose,
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    "fill": lambda x, value: x.like(np.broadcast_to(x.of(value).ids, x.ids.shape)),
    "nan_to_num": _without_nan,
    "isnan": lambda x: x.ne(x),
    "isinf": lambda x: x.apply("abs").eq(math.inf),
    "logical_not": lambda x: x.eq(0),
    "logical_and": lambda a, b: a.ne(0) & b.ne(0),
    "logical_or": lambda a, b: a.ne(0) | b.ne(0),
    "sum": _folding("add"),
    "prod": _folding("mul"),
    "mean": _mean,
    "amax": _folding("maximum"),
    "amin": _folding("minimum"),
    "max": lambda *args: [_folding("maximum")(*args)],
    "min": lambda *args: [_folding("minimum")(*args)],
    "logsumexp": _log_sum_exp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: _log_softmax(*args).apply("exp"),
    "cumsum": lambda x, dim, dtype=None: x.scan(dim, Nodes.__add__),
    "cumprod": lambda x, dim, dtype=None: x.scan(dim, Nodes.__mul__),
    "logcumsumexp": lambda x, dim: x.scan(dim, _log_add_exp),
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), _product),
    **dict.fromkeys(("addmm", "addmv"), lambda x, a, b: x + _product(a, b)),
    "linalg_solve_triangular": _solve,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda x, upper=False: _cholesky_solve(
        x.of(np.eye(x.ids.shape[-1])), x, upper
    ),
    "linalg_vector_norm": _norm,
    "var": _variance,
    "std": lambda *args, **named: _variance(*args, **named).apply("sqrt"),
    "mvlgamma": _multivariate_log_gamma,
    "elu": _elu,
    "gelu": lambda x: x * 0.5 * (x * -math.sqrt(0.5)).apply("erfc"),
    "leaky_relu": lambda x, slope=0.01: (x > 0).choose(x, x * slope),
}
# The same, where all the arguments are truth values.
LOGICAL_RULES: dict[str, Callable[..., Nodes]] = {
    "all": _folding("mul"),
    "any": _folding("maximum"),
    "bitwise_not": RULES["logical_not"],
    "bitwise_and": Nodes.__and__,
    "bitwise_or": lambda a, b: a | b,
    "bitwise_xor": Nodes.ne,
}
