"""The one owner of what ``torch.distributions`` means while a user's density runs.

Outside its support a distribution's log density is -inf, so that a mixture of it is right. An
invalid parameter is noted, so that its row can be rejected. Nothing raises, and torch's own
validation plays no part: not the global flag, and not how or when a distribution was made.

For that, importing this module wraps a few methods of ``Distribution`` and its subclasses. The
wrappers step aside in every thread that is not inside a ``Checks``.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor
from torch.distributions import Distribution, Uniform, constraints

from .constraints import declared_support, filler, is_dependent, is_unbounded, satisfied

_SCALAR = torch.Size()
# These hand the value on to other distributions, whose checks are the right ones.
_DELEGATING = {
    "Independent",
    "MixtureSameFamily",
    "MaskedDistribution",
    "ExpandedDistribution",
    "MaskedMixture",
    "ZeroInflatedDistribution",
}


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
    validating: bool  # whether torch itself would have raised
    moves: bool  # whether what was checked requires grad


class _Local(threading.local):
    checks: Checks | None = None


_local = _Local()
# One entry for each open Checks in any thread. A user's torch.compile guards on this, so code that
# it compiled outside a density is not reused inside one.
_open: list[None] = []
# Older versions of torch.compile cannot trace an object that a thread holds.
_BREAKS_GRAPHS = torch.__version__ < "2.13"
_untraced = torch._disable_dynamo(lambda: _local.checks)


def _current() -> Checks | None:
    if not _open:
        return None
    return _untraced() if _BREAKS_GRAPHS and torch.compiler.is_dynamo_compiling() else _local.checks


class Checks:
    """Switches the checks on in this thread.

    Attributes:
        masks: Where parameters were valid, for each one that was checked.
        failures: Filled only if ``diagnose``, which reads values.
    """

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
            self.failures.append(
                Failure(rule, owner._validate_args is not False, value.requires_grad)
            )
        return valid

    def note_parameters(self, owner: Any) -> None:
        for name, constraint, value in _parameters(owner):
            valid = self.test(owner, name, constraint, value)
            if valid is not None:
                self.masks.append(valid)


class Unchecked(Checks):
    """For distributions that are only asked for their parameters."""

    def note_parameters(self, owner: Any) -> None:
        pass


class _Deferred:
    """The ``_validate_args`` of a distribution made inside ``Checks``: on, but only outside."""

    def __bool__(self) -> bool:
        return _current() is None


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


def _may_read() -> bool:
    if torch.compiler.is_compiling():
        return False
    return not (torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack())


def _per_coordinate(inside: Tensor, support: Any) -> Tensor:
    return inside.reshape(inside.shape + (1,) * support.event_dim)


def _check_shape(owner: Any, value: Tensor) -> None:
    event = owner.event_shape
    if value.shape[value.dim() - len(event) :] != event:
        raise ValueError(
            f"{type(owner).__name__} has event shape {tuple(event)}, which must end the shape of "
            f"its value, but that is {tuple(value.shape)}."
        )


def _log_prob(outside: Tensor, result: Tensor, *_: Any) -> Tensor:
    # A support of single numbers may stand for a whole event.
    while outside.dim() > result.dim():
        outside = outside.any(-1)
    return torch.where(outside, -math.inf, result)


def _cdf(outside: Tensor, result: Tensor, value: Tensor, inner: Tensor) -> Tensor:
    return torch.where(outside, (value > inner).to(result.dtype), result)


def _within_support(method: Callable[..., Tensor], finish: Callable[..., Tensor]) -> Any:
    @functools.wraps(method)
    def checked(self: Any, *args: Any, **kwargs: Any) -> Tensor:
        checks = _current()
        if checks is None or checks.evaluating is self or not (args or "value" in kwargs):
            return method(self, *args, **kwargs)
        value, args = (args[0], args[1:]) if args else (kwargs.pop("value"), ())
        if not getattr(self, "_made_in_checks", False):
            checks.note_parameters(self)
        support = None if type(self) in _delegating else declared_support(self)
        if self._validate_args is not False and isinstance(value, Tensor):
            _check_shape(self, value)
        unbounded = support is None or is_unbounded(support)
        inside = None if unbounded else checks.test(self, "support", support, value)
        outer, checks.evaluating = checks.evaluating, self
        try:
            if inside is None or (_may_read() and inside.all()):
                return method(self, value, *args, **kwargs)
            # The formula may give NaN out there, or index out of range, and so may its gradient.
            inner = filler(support, value)
            safe = torch.where(_per_coordinate(inside, support), value, inner)
            return finish(~inside, method(self, safe, *args, **kwargs), value, inner)
        finally:
            checks.evaluating = outer

    return checked


_wrappers: set[Any] = set()
_seen: set[type] = set()
_delegating: set[type] = set()
_installing = threading.Lock()


def _wrap(family: type) -> None:
    with _installing:
        for base in family.__mro__:
            for name, finish in (("log_prob", _log_prob), ("cdf", _cdf)):
                method = vars(base).get(name)
                if issubclass(base, Distribution) and callable(method) and method not in _wrappers:
                    _wrappers.add(wrapper := _within_support(method, finish))
                    setattr(base, name, wrapper)
            if base.__name__ in _DELEGATING:
                _delegating.add(family)
        _seen.add(family)


def _families(base: type) -> Iterator[type]:
    family: type
    for family in base.__subclasses__():
        yield family
        yield from _families(family)


def install() -> None:
    """Wraps the classes that exist now, and methods that a library has replaced since."""
    for family in set(_families(Distribution)):
        method = getattr(family, "log_prob", None)
        if family not in _seen or method not in _wrappers:
            _wrap(family)


_init, _validate_sample = Distribution.__init__, Distribution._validate_sample
_frame_init = torch.utils.checkpoint._CheckpointFrame.__init__


@functools.wraps(_init)
def _checked_init(
    self: Any,
    batch_shape: Any = _SCALAR,
    event_shape: Any = _SCALAR,
    validate_args: Any = None,
) -> None:
    if not torch.compiler.is_compiling() and type(self) not in _seen:
        _wrap(type(self))
    checks = _current()
    if checks is None:
        return _init(self, batch_shape, event_shape, validate_args)
    wanted = self._validate_args if validate_args is None else validate_args
    _init(self, batch_shape, event_shape, False)
    self._validate_args, self._made_in_checks = wanted is not False and _Deferred(), True
    checks.note_parameters(self)


@functools.wraps(_validate_sample)
def _checked_validate_sample(self: Any, value: Tensor) -> None:
    checks = _current()
    if checks is None:
        _validate_sample(self, value)
    elif checks.evaluating is not self and type(self) not in _delegating:
        # A method that was bound before it was wrapped can only have its row rejected.
        valid = checks.test(self, "support", declared_support(self), value)
        checks.masks += [] if valid is None else [valid]


def _checked_frame_init(
    self: Any, recompute: Callable[..., Any], *args: Any, **kwargs: Any
) -> None:
    """``torch.utils.checkpoint`` runs a function again in the backward pass, and in any thread."""
    checks = _current()

    def again(*inputs: Any, **options: Any) -> Any:
        assert checks is not None
        with Checks(checks.exempt):
            return recompute(*inputs, **options)

    _frame_init(self, recompute if checks is None else again, *args, **kwargs)


Distribution.__init__ = _checked_init  # type: ignore[method-assign]
Distribution._validate_sample = _checked_validate_sample  # type: ignore[method-assign]
torch.utils.checkpoint._CheckpointFrame.__init__ = _checked_frame_init  # type: ignore[method-assign,assignment]
install()
