"""Decides from the operations that a density runs whether it is smooth enough.

The density runs twice, at draws and at points well beyond them. An operation that is not smooth
is a *site*, and counts only if its result reaches the density's and it went another way in the
second run. So the checks that ``torch.distributions`` makes, and a clamp that nothing comes near,
are harmless. A kink counts only if it depends on a parameter too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..._target.cost import tensors_in
from ..._target.density import Density
from ..._target.recording import NoEscape, Unrecordable, storage
from . import known

# A comparison whose two sides come this much closer than usual may fail on a narrow band.
_NEAR_MISS = 0.01
_JUMP = "log_prob has a wall or a jump ({})"
_KINK = "log_prob has a kink that moves with a parameter ({})"
_HIDDEN = (
    "part of log_prob's gradient in the state bypasses autograd, through detach, no_grad or a "
    "custom backward"
)


class _Flow(NamedTuple):
    """What a tensor's values depend on."""

    state: bool = False
    parameter: bool = False
    sites: int = 0  # a bit for each

    def __or__(self, other: _Flow) -> _Flow:
        return _Flow(*(a | b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


class _Site(NamedTuple):
    fault: str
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
    if result.is_floating_point() and result.element_size() < 4:
        return f"{name} in {result.dtype}"
    return name


class _Auditor(TorchDispatchMode):
    def __init__(self, position: Tensor) -> None:
        super().__init__()
        self.sites: list[_Site] = []
        self.read = 0  # the sites whose values Python has seen
        self._position, self._flows = position, {storage(position): _Flow(state=True)}
        # Holding each tensor keeps its storage's address, and its id, from being reused.
        self._held: list[Any] = []
        self._cut: set[int] = set()  # views that have lost their graph

    def moves(self, tensors: Any) -> bool:
        return any(self._own(tensor).state for tensor in tensors_in(tensors))

    def _own(self, tensor: Tensor) -> _Flow:
        return self._flows.get(storage(tensor), _Flow())

    def _is_cut(self, tensor: Tensor) -> bool:
        lost = tensor.grad_fn is None and tensor is not self._position
        return _is_number(tensor) and (lost or id(tensor) in self._cut)

    def _site(self, *fields: Any) -> _Flow:
        self.sites.append(_Site(*fields))
        return _Flow(sites=1 << len(self.sites) - 1)

    def flow(self, tensor: Tensor) -> _Flow:
        flow = self._own(tensor)
        if not flow.state:
            return _Flow(parameter=flow.parameter or tensor.requires_grad)
        hidden = self._is_cut(tensor) or (_is_number(tensor) and not torch.is_grad_enabled())
        return flow | self._site(_HIDDEN) if hidden else flow

    def _number(self, name: str, flow: _Flow, first: Any, result: Tensor) -> _Flow:
        if name in known.SMOOTH:
            return flow
        if name in known.KINKS or name in known.KINKED:
            way = result == first if name in known.KINKS else None
            return flow | self._site(_KINK.format(name), way) if flow.parameter else flow
        if name in known.STEPS:
            return flow | self._site(_JUMP.format(name), result.clone())
        if name == "nan_to_num":
            return flow | self._site(_JUMP.format(name), result == first)
        return flow | self._site(f"log_prob uses {name}, which is not known to be smooth")

    def _choice(self, name: str, flow: _Flow, args: Any, result: Tensor) -> _Flow:
        """An integer or a truth value hides how the numbers behind it came about."""
        numbers = [x for x in tensors_in(args) if self._own(x).state and _is_number(x)]
        if not numbers:
            return flow
        margin = None
        # Our own checks of supports compare detached values. Positive numbers come near zero.
        if name in known.ORDERINGS and not any(map(self._is_cut, numbers)):
            left, right = (torch.as_tensor(x) for x in args[:2])
            margin = torch.where((left == 0) | (right == 0), 1, left - right)
        site = self._site(
            _JUMP.format(f"it depends on the result of {name}"), result.clone(), margin
        )
        return flow._replace(sites=site.sites)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        inputs = list(tensors_in((args, kwargs)))
        if name in known.SHAPE_ONLY or not self.moves(inputs):
            result = func(*args, **kwargs)
            if name not in known.SHAPE_ONLY and any(self.flow(x).parameter for x in inputs):
                self._held.append(result)
                self._flows.update((storage(x), _Flow(parameter=True)) for x in tensors_in(result))
            return result
        if func.is_view:
            self._held.append(result := func(*args, **kwargs))
            if self._is_cut(args[0]) or not torch.is_grad_enabled():
                self._cut.update(map(id, tensors_in(result)))
            return result

        flow = _Flow()
        for tensor in inputs:
            flow |= self.flow(tensor)
        first = args[0].clone() if func._schema.is_mutable else args[0]
        self._held.append(result := func(*args, **kwargs))
        if isinstance(result, (bool, int, float, complex)):
            # A number that Python has read comes back as a constant.
            self.read |= (flow | self._site(_HIDDEN) if _is_number(first) else flow).sites
        for tensor in tensors_in(result):
            if _is_number(tensor):
                own = self._number(_kind(name, args, kwargs, tensor), flow, first, tensor)
            else:
                own = self._choice(name, flow, args, tensor)
            self._flows[storage(tensor)] = own | self._own(tensor)
        return result


def _run(density: Density, position: Tensor, chain_ids: Tensor) -> tuple[Tensor, list[_Site]]:
    """The log density, and the sites that reach it."""
    position = position.detach().clone().requires_grad_()
    auditor = _Auditor(position)
    with torch.enable_grad():
        with NoEscape(auditor.moves, hooks=True), auditor:
            log_prob = density.of_chains(position, chain_ids)
        reached = auditor.flow(log_prob).sites | auditor.read
    return log_prob, [site for index, site in enumerate(auditor.sites) if reached >> index & 1]


def audit(density: Density, near: Tensor, far: Tensor, chain_ids: Tensor) -> str | None:
    """Why the density is not smooth enough, judged at draws and at points ``far`` beyond them."""
    try:
        (_, first), (log_prob, second) = (_run(density, x, chain_ids) for x in (near, far))
    except Unrecordable as error:
        return f"autograd cannot see all of log_prob, as {error}"
    if not log_prob.isfinite().all():
        return "the density has a wall: log_prob is -inf or NaN not far from the draws"
    if [site.fault for site in first] != [site.fault for site in second]:
        return _JUMP.format("it runs other code for other states")
    return next((a.fault for a, b in zip(first, second, strict=True) if a.differs(b)), None)
