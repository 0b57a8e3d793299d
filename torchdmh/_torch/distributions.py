"""The one owner of what ``torch.distributions`` means while a user's density runs.

Outside its support a distribution's log density is -inf, so that a mixture of it is right. An
invalid parameter is noted, so that its row can be rejected: where torch would have raised, and
otherwise once the distribution is scored. Nothing raises.

For that, importing this module patches a few methods of ``Distribution`` and its subclasses. The
patches step aside in every thread that is not inside a ``Checks``.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, Uniform, constraints, kl

from .constraints import filler, innermost, is_dependent, is_unbounded, satisfied
from .modes import may_read_values
from .patching import TRACES_THREADS, patch, unpatched, wrapped
from .supports import in_image, is_discrete, moved_inside, own_support, stages

_SCALAR = torch.Size()


class Rule(NamedTuple):
    """One check of one class: of its support, or of a parameter."""

    family: str
    subject: str

    def __str__(self) -> str:
        if self.subject == "support":
            return f"A value is outside the support of a {self.family}"
        return f"Expected parameter {self.subject} of a {self.family} to be valid"


class Failure(NamedTuple):
    rule: Rule
    exemptible: bool  # fixed data failed it with validation off, as soft labels in a Bernoulli do


class _Local(threading.local):
    checks: Checks | None = None


_local = _Local()
# One entry for each open Checks in any thread, for a torch.compile that cannot see ``_local``.
_open: list[None] = []
_untraced = torch._disable_dynamo(lambda: _local.checks)


def _current() -> Any:
    # A user's torch.compile guards on this, so code from outside a density is not reused inside.
    if TRACES_THREADS:
        return _local.checks
    return (
        (_untraced() if torch.compiler.is_dynamo_compiling() else _local.checks) if _open else None
    )


def _is_active() -> bool:
    return _current() is not None


class Checks:
    """Switches the checks on in this thread.

    Attributes:
        masks: Where parameters were valid, for each one that was checked.
        failures: Filled only if ``diagnose``, which reads values.
    """

    of_draws = one_turn = False  # see log_density

    def __init__(self, exempt: frozenset[Rule] = frozenset(), *, diagnose: bool = False) -> None:
        self.exempt, self._diagnose = exempt, diagnose
        self.masks: list[Tensor] = []
        self.failures: list[Failure] = []
        self.evaluating: Distribution | None = None

    def __enter__(self) -> Checks:
        self._outer, _local.checks = _local.checks, self
        _open.append(None)
        return self

    def __exit__(self, *_: object) -> None:
        _local.checks = self._outer
        _open.pop()

    def test(self, owner: Any, subject: str, constraint: Any, value: Any) -> Tensor | None:
        """Where ``value`` satisfies the constraint; ``None`` if that check is not made."""
        rule = Rule(type(owner).__name__, subject)
        if constraint is None or rule in self.exempt or not isinstance(value, Tensor):
            return None
        valid = satisfied(constraint, value)
        if self._diagnose and not valid.all():
            exemptible = owner._validate_args is False and not value.requires_grad
            self.failures.append(Failure(rule, exemptible))
        return valid

    def note_parameters(self, owner: Any) -> None:
        """Unless that was done when it was made."""
        if not isinstance(owner._validate_args, _Deferred):
            tests = (self.test(owner, *parameter) for parameter in _parameters(owner))
            self.masks += [valid for valid in tests if valid is not None]


class Unchecked(Checks):
    """Checks supports, but no parameter."""

    def note_parameters(self, owner: Any) -> None:
        pass


def log_density(distribution: Distribution, value: Tensor, *, periodic: bool = False) -> Tensor:
    """That of the distribution's own draws, as a proposal or annealing's base needs it.

    So a probability is not divided by a transform's Jacobian, and an angle keeps to one turn,
    unless the space is ``periodic`` too.
    """
    with Unchecked() as checks:
        checks.of_draws, checks.one_turn = True, not periodic
        return distribution.log_prob(value)


class _Deferred:
    """The ``_validate_args`` of a distribution made inside ``Checks``: on, but only outside."""

    def __bool__(self) -> bool:
        return not _is_active()

    def __reduce__(self) -> tuple[Any, ...]:
        return bool, (True,)


def _parameters(owner: Any) -> Iterator[tuple[str, Any, Any]]:
    try:
        declared = dict(owner.arg_constraints)
    except (NotImplementedError, AttributeError):
        return
    if isinstance(owner, Uniform):
        # Older versions of torch check this one by hand.
        declared = {"high": constraints.greater_than(owner.low)}
    for name, constraint in declared.items():
        is_lazy = not isinstance(getattr(type(owner), name, None), property)
        if not is_dependent(constraint) and (name in owner.__dict__ or not is_lazy):
            yield name, constraint, getattr(owner, name, None)


def _check_shape(owner: Any, value: Tensor) -> None:
    # A hidden Markov model with no duration takes a series of any length.
    event = owner.event_shape[getattr(owner, "duration", 0) is None :]
    if value.shape[value.dim() - len(event) :] != event:
        raise ValueError(
            f"{type(owner).__name__} has event shape {tuple(owner.event_shape)}, which must end "
            f"the shape of its value, but that is {tuple(value.shape)}."
        )


def _impossible_outside(inside: Tensor, log_prob: Tensor) -> Tensor:
    # A support of single numbers may stand for a whole event.
    while inside.dim() > log_prob.dim():
        inside = inside.all(-1)
    return torch.where(inside, log_prob, -math.inf)


def _sum_last(values: Tensor, axes: int) -> Tensor:
    return values.flatten(-axes).sum(-1) if axes else values


def _transformed_log_prob(self: Any, value: Tensor) -> Tensor:
    """Each transform checks its own image on the way back, and the base its support."""
    axes, masks = len(self.event_shape), []
    jacobian: Any = 0
    has_density = not (_current().of_draws and is_discrete(self))
    for stage in reversed(stages(self.transforms)):
        if (inside := in_image(stage, value)) is not None:
            value = moved_inside(stage.codomain, inside, value)
            masks.append(_sum_last(~inside, axes - stage.codomain.event_dim) == 0)
        before, axes = stage.inv(value), axes + stage.domain.event_dim - stage.codomain.event_dim
        if has_density:
            each = stage.log_abs_det_jacobian(before, value)
            jacobian = jacobian + _sum_last(each, axes - stage.domain.event_dim)
        value = before
    log_prob = (
        _sum_last(self.base_dist.log_prob(value), axes - len(self.base_dist.event_shape)) - jacobian
    )
    for inside in masks:
        log_prob = _impossible_outside(inside, log_prob)
    return log_prob


def _transformed_cdf(self: Any, value: Tensor) -> Tensor:
    if not (every := stages(self.transforms)):
        return self.base_dist.cdf(value)
    *earlier, last = every
    inside, rest = in_image(last, value), TransformedDistribution(self.base_dist, earlier, False)
    safe = value if inside is None else moved_inside(last.codomain, inside, value)
    cdf = last.sign * (rest.cdf(last.inv(safe)) - 0.5) + 0.5
    return cdf if inside is None else torch.where(inside, cdf, (value > safe).to(cdf.dtype))


def _hides_walls(self: Any) -> bool:
    """Whether a transform has a bounded image that the declared support does not check."""
    images = [x.codomain for x in stages(self.transforms)]
    if images and innermost(images[-1]) is innermost(own_support(self, one_turn=False)):
        images.pop()
    return not all(map(is_unbounded, images))


def _scored(method: Any, is_cdf: bool, self: Any, *args: Any, **kwargs: Any) -> Tensor:
    checks = _current()
    if not (args or "value" in kwargs):
        return method(self, *args, **kwargs)
    value, args = (args[0], args[1:]) if args else (kwargs.pop("value"), ())
    if method is _TORCH_S[is_cdf] and (checks.of_draws or _hides_walls(self)):
        method = _transformed_cdf if is_cdf else _transformed_log_prob
    # A subclass has called its parent's method.
    if checks.evaluating is self:
        return method(self, value, *args, **kwargs)
    checks.note_parameters(self)
    if self._validate_args is not False and isinstance(value, Tensor):
        _check_shape(self, value)
    support = own_support(self, one_turn=checks.one_turn)
    inside = checks.test(self, "support", support, value)
    outer, checks.evaluating = checks.evaluating, self
    try:
        if inside is None or (may_read_values() and inside.all()):
            return method(self, value, *args, **kwargs)
        result = method(self, moved_inside(support, inside, value), *args, **kwargs)
    finally:
        checks.evaluating = outer
    if is_cdf:
        return torch.where(inside, result, (value > filler(support, value)).to(result.dtype))
    return _impossible_outside(inside, result)


def _log_prob(method: Any, *args: Any, **kwargs: Any) -> Tensor:
    return _scored(method, False, *args, **kwargs)


def _cdf(method: Any, *args: Any, **kwargs: Any) -> Tensor:
    return _scored(method, True, *args, **kwargs)


def _noting(function: Any, *args: Any, **kwargs: Any) -> Any:
    for argument in args:
        if isinstance(argument, Distribution):
            _current().note_parameters(argument)
    return function(*args, **kwargs)


_TORCH_S = [unpatched(vars(TransformedDistribution)[name]) for name in ("log_prob", "cdf")]
_METHODS = {"log_prob": _log_prob, "cdf": _cdf, "icdf": _noting, "entropy": _noting}
_seen: dict[type, Any] = {}  # each class's own log_prob, once it was patched
_installing = threading.Lock()


def _patch_family(family: type) -> None:
    with _installing:
        for base in family.__mro__:
            for name, inside in _METHODS.items() if issubclass(base, Distribution) else ():
                found = vars(base).get(name)
                # A class may have a property or a number under such a name.
                if found is not None and callable(getattr(base, name)):
                    patch(base, name, inside, _is_active)
        _seen[family] = vars(family).get("log_prob")


def install(base: type = Distribution) -> None:
    """Patches the classes that exist now, and methods that a library has replaced since."""
    family: type
    for family in base.__subclasses__():
        if _seen.get(family, base) is not vars(family).get("log_prob"):
            _patch_family(family)
        install(family)


def _init(
    init: Any,
    self: Any,
    batch_shape: Any = _SCALAR,
    event_shape: Any = _SCALAR,
    validate_args: Any = None,
) -> None:
    if not torch.compiler.is_compiling() and type(self) not in _seen:
        _patch_family(type(self))
    if (checks := _current()) is None:
        return init(self, batch_shape, event_shape, validate_args)
    wanted = self._validate_args if validate_args is None else validate_args
    init(self, batch_shape, event_shape, False)
    if wanted is not False:
        self._validate_args = True
        checks.note_parameters(self)
        self._validate_args = _Deferred()


def _validate_sample(_: Any, self: Any, value: Tensor) -> None:
    """A method that was bound before it was patched can only have its row rejected."""
    if (checks := _current()).evaluating is not self:
        valid = checks.test(self, "support", own_support(self, one_turn=False), value)
        checks.masks += [] if valid is None else [valid]


def _dispatch_kl(dispatch: Any, *types: type) -> Any:
    found = dispatch(*types)
    return found if found is NotImplemented else wrapped(found, _noting, _is_active)


def _frame_init(
    init: Any, self: Any, recompute: Callable[..., Any], *args: Any, **kwargs: Any
) -> None:
    """``torch.utils.checkpoint`` runs a function again in the backward pass, and in any thread."""
    exempt = _current().exempt

    def again(*inputs: Any, **options: Any) -> Any:
        with Checks(exempt):
            return recompute(*inputs, **options)

    init(self, again, *args, **kwargs)


# These two look at each new class, and at each pair of classes, outside a density too.
patch(Distribution, "__init__", _init, lambda: True)
patch(kl, "_dispatch_kl", _dispatch_kl, lambda: True)
kl._KL_MEMOIZE.clear()
patch(Distribution, "_validate_sample", _validate_sample, _is_active)
patch(torch.utils.checkpoint._CheckpointFrame, "__init__", _frame_init, _is_active)
install()
