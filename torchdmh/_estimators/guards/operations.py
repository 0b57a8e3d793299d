"""Finds, from the operations that a function runs, where it may not be smooth.

It runs twice, at two sets of points. An operation that is not smooth is a *site*, and counts only
if its result reaches the function's and it went another way in the second run. So the checks that
``torch.distributions`` makes, and a clamp that nothing comes near, are harmless.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..._target.cost import tensors_in
from ..._target.recording import NoEscape, Unrecordable, storage
from . import known

# A comparison whose two sides come this much closer than usual may fail on a narrow band.
_NEAR_MISS = 0.01
_BYPASS = "detach, no_grad or a custom backward"


class Flaw(Enum):
    JUMP = auto()
    KINK = auto()
    HIDDEN = auto()  # from autograd
    UNKNOWN = auto()
    SINGULAR = auto()  # smooth but for a point, as a square root is


class Finding(NamedTuple):
    flaw: Flaw
    operation: str
    state: bool = True  # whether it depends on the state, and on a parameter
    parameter: bool = False


class _Flow(NamedTuple):
    """What a tensor's values depend on."""

    state: bool = False
    parameter: bool = False
    sites: int = 0  # a bit for each

    def __or__(self, other: _Flow) -> _Flow:
        return _Flow(*(a | b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


class _Site(NamedTuple):
    finding: Finding
    way: Tensor | None = None  # which way it went; None if it always counts
    margin: Tensor | None = None  # of a comparison

    def differs(self, other: _Site) -> bool:
        if self.way is None or other.way is None or not torch.equal(self.way, other.way):
            return True
        if self.margin is None or other.margin is None:
            return False
        ratio = self.margin / other.margin
        return bool(((ratio < _NEAR_MISS) | (ratio > 1 / _NEAR_MISS)).any())


def _is_number(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _kind(name: str, args: Any, kwargs: Any, result: Tensor) -> str:
    """The name under which ``known`` has this use of an operation."""
    if name == "div" and kwargs.get("rounding_mode"):
        return "floor_divide"
    if name == "elu" and all(number == 1 for number in args[1:]):
        return "celu"
    if name == "linalg_vector_norm" and args[1:2] in ((), (2,)):
        return "hypot"
    if name == "pow" and not isinstance(args[0], (int, float)):
        whole = isinstance(args[1], (int, float)) and args[1] == int(args[1])
        name = name if whole else "sqrt"
    if result.is_floating_point() and result.element_size() < 4:
        return f"{name} in {result.dtype}"
    return name


class _Auditor(TorchDispatchMode):
    def __init__(self, position: Tensor, parameters_move: bool) -> None:
        super().__init__()
        self.sites: list[_Site] = []
        self.read = 0  # the sites whose values Python has seen
        self._position, self._parameters_move = position, parameters_move
        self._flows = {storage(position): _Flow(state=position.requires_grad)}
        # Holding each tensor keeps its storage's address, and its id, from being reused.
        self._held: list[Any] = []
        self._cut: set[int] = set()  # views that have lost their graph

    def _own(self, tensor: Tensor) -> _Flow:
        return self._flows.get(storage(tensor), _Flow(parameter=tensor.requires_grad))

    def moves(self, tensors: Any) -> bool:
        flows = map(self._own, tensors_in(tensors))
        return any(x.state or (x.parameter and self._parameters_move) for x in flows)

    def watches(self, tensors: Any) -> bool:
        return self.moves(tensors) or any(self._own(x).sites for x in tensors_in(tensors))

    def _is_cut(self, tensor: Tensor) -> bool:
        new_leaf = tensor.is_leaf and self._own(tensor).state and tensor is not self._position
        lost = not tensor.requires_grad or new_leaf or id(tensor) in self._cut
        return _is_number(tensor) and lost

    def _with_site(self, flow: _Flow, flaw: Flaw, operation: str, *ways: Tensor | None) -> _Flow:
        self.sites.append(_Site(Finding(flaw, operation, flow.state, flow.parameter), *ways))
        return flow | _Flow(sites=1 << len(self.sites) - 1)

    def flow(self, tensor: Tensor) -> _Flow:
        hidden = self._is_cut(tensor) or (_is_number(tensor) and not torch.is_grad_enabled())
        if hidden and self.moves(tensor):
            return self._with_site(self._own(tensor), Flaw.HIDDEN, _BYPASS)
        return self._own(tensor)

    def _number(self, name: str, flow: _Flow, first: Any, result: Tensor) -> _Flow:
        if name in known.SMOOTH:
            return flow
        if name in known.KINKS or name in known.KINKED:
            way = (first > 0 if name == "elu" else result == first) if name in known.KINKS else None
            return self._with_site(flow, Flaw.KINK, name, way)
        if name in known.STEPS or name == "nan_to_num":
            way = result.clone() if name in known.STEPS else result == first
            return self._with_site(flow, Flaw.JUMP, name, way)
        return self._with_site(
            flow, Flaw.SINGULAR if name in known.SINGULAR else Flaw.UNKNOWN, name
        )

    def _choice(self, name: str, flow: _Flow, args: Any, result: Tensor) -> _Flow:
        """An integer or a truth value is constant between jumps, however its numbers came about."""
        numbers = [x for x in tensors_in(args) if self.moves(x) and _is_number(x)]
        if not numbers:
            return _Flow(sites=flow.sites)
        margin = None
        # Our own checks of supports compare detached values. Positive numbers come near zero.
        if name in known.ORDERINGS and not any(map(self._is_cut, numbers)):
            left, right = (torch.as_tensor(x) for x in args[:2])
            margin = torch.where((left == 0) | (right == 0), 1, left - right)
        site = self._with_site(flow._replace(sites=0), Flaw.JUMP, name, result.clone(), margin)
        return _Flow(sites=site.sites)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        inputs = list(tensors_in((args, kwargs)))
        if name in known.SHAPE_ONLY:
            return func(*args, **kwargs)
        if func.is_view or not self.watches(inputs):
            self._held.append(result := func(*args, **kwargs))
            if any(self._own(tensor).parameter for tensor in inputs):
                for tensor in tensors_in(result):
                    self._flows[storage(tensor)] = self._own(tensor) | _Flow(parameter=True)
            if func.is_view and (self._is_cut(args[0]) or not torch.is_grad_enabled()):
                self._cut.update(map(id, tensors_in(result)))
            return result

        flow = _Flow()
        for tensor in inputs:
            flow |= self.flow(tensor)
        first = args[0].clone() if func._schema.is_mutable else args[0]
        moves = self.moves(inputs)
        self._held.append(result := func(*args, **kwargs))
        if isinstance(result, (bool, int, float, complex)):
            # A number that Python has read comes back as a constant.
            read = self._with_site(flow, Flaw.HIDDEN, "item") if moves else flow
            self.read |= read.sites
        for tensor in tensors_in(result):
            if not _is_number(tensor):
                own = self._choice(name, flow, args, tensor)
            elif moves:
                own = self._number(_kind(name, args, kwargs, tensor), flow, first, tensor)
            else:
                own = flow
            self._flows[storage(tensor)] = own | self._flows.get(storage(tensor), _Flow())
        return result


def _run(
    function: Callable[[Tensor], Tensor], position: Tensor, state_moves: bool, parameters_move: bool
) -> tuple[Tensor, list[_Site]]:
    """The function's result, and the sites that reach it."""
    position = position.detach().clone().requires_grad_(state_moves)
    auditor = _Auditor(position, parameters_move)
    with torch.enable_grad():
        with NoEscape(auditor.watches, hooks=True), auditor:
            result = function(position)
        reached = auditor.flow(result).sites | auditor.read
    return result, [site for index, site in enumerate(auditor.sites) if reached >> index & 1]


def findings(
    function: Callable[[Tensor], Tensor],
    a: Tensor,
    b: Tensor,
    *,
    state_moves: bool = True,
    parameters_move: bool = False,
) -> tuple[list[Finding], bool]:
    """What lies between rows of ``a`` and of ``b``, and whether the function is finite at ``b``.

    Only operations on what moves count.
    """
    try:
        (_, first), (result, second) = (
            _run(function, x, state_moves, parameters_move) for x in (a, b)
        )
    except Unrecordable as error:
        return [Finding(Flaw.HIDDEN, str(error))], True
    finite = bool(result.isfinite().all())
    if [site.finding for site in first] != [site.finding for site in second]:
        return [Finding(Flaw.JUMP, "it runs other code for other states")], finite
    return [x.finding for x, y in zip(first, second, strict=True) if x.differs(y)], finite
