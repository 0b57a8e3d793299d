"""The torch modes under which the user's functions run. Each holds for its own thread alone."""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _python_dispatch

_Function = TypeVar("_Function", bound=Callable[..., Any])


class exact_mode:
    """Sets grad mode, and leaves autocast and inference mode.

    Autocast would round the log ratio, and differently in the backward pass, which runs outside
    the user's block. Inference mode would deny MALA and HMC their gradients. An autocast block
    inside the user's function must not cache a weight that it cast without a graph.
    """

    def __init__(self, device: torch.device, *, grad: bool = False) -> None:
        self._kind, self._grad = device.type, grad

    def __enter__(self) -> None:
        # Most calls have neither to leave, and a training step makes several.
        self._left: list[Any] = []
        if torch.is_inference_mode_enabled():
            self._left.append(torch.inference_mode(False))
        if torch.is_autocast_enabled(self._kind):
            self._left.append(torch.autocast(self._kind, enabled=False))
        for mode in self._left:
            mode.__enter__()
        self._before = torch.is_autocast_cache_enabled(), torch.is_grad_enabled()
        torch.set_autocast_cache_enabled(False)
        torch._C._set_grad_enabled(self._grad)

    def __exit__(self, *error: Any) -> None:
        torch.set_autocast_cache_enabled(self._before[0])
        torch._C._set_grad_enabled(self._before[1])
        for mode in reversed(self._left):
            mode.__exit__(*error)


def private_generator() -> AbstractContextManager[Any]:
    """Leaves torch's generators as they were found."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    return torch.random.fork_rng(devices)


def never_compiled(function: _Function) -> _Function:
    """Keeps a caller's ``torch.compile`` out of the engine, without importing the compiler."""

    disabled: list[Any] = []

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return cast(_Function, guarded)


class _Local(threading.local):
    eager = False


_local = _Local()
_STANCE = property(
    lambda self: "force_eager" if _local.eager else vars(self)["stance"],
    lambda self, stance: vars(self).update(stance=stance),
)


@contextmanager
def eagerly() -> Iterator[None]:
    """A user's function runs eagerly inside, even if they compiled it.

    ``torch.compiler.set_stance`` would do that for the whole process.
    """
    stance = getattr(sys.modules.get("torch._dynamo.eval_frame"), "DynamoStance", None)
    if stance is not None and stance.stance is not _STANCE:
        stance.stance = _STANCE
    before, _local.eager = _local.eager, True
    try:
        yield
    finally:
        _local.eager = before


class FunctionMode(TorchFunctionMode):
    """Sees a function's calls of torch, while it runs ``eagerly``."""

    def __enter__(self) -> Any:
        self._eagerly = eagerly()
        self._eagerly.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._eagerly.__exit__(None, None, None)


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """Sees ATen's operations. torch's own class sets flags that all threads share."""

    supports_higher_order_operators = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Skipping it would import it, which takes seconds.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self.run(func, args, kwargs or {})

    def run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """No function mode sees what this does."""
        raise NotImplementedError

    def __enter__(self) -> Any:
        _python_dispatch._push_mode(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _python_dispatch._pop_mode()


def is_recorded() -> bool:
    return bool(torch._C._len_torch_dispatch_stack())


def unrecorded() -> AbstractContextManager[Any]:
    return _python_dispatch._disable_current_modes() if is_recorded() else nullcontext()


def may_read_values() -> bool:
    """Whether a Python branch on a tensor would neither fail nor spoil a recording."""
    if torch.compiler.is_compiling():
        return False
    return not (torch._C._are_functorch_transforms_active() or is_recorded())


def quiet_vmap(function: Callable[..., Any], *inputs: Any) -> Any:
    """For an operation that it has no rule for, vmap loops, gives the right values and warns."""
    warn_of_loops = vars(torch._C._functorch)["_set_vmap_fallback_warning_enabled"]
    warn_of_loops(False)
    try:
        return torch.vmap(function)(*inputs)
    finally:
        warn_of_loops(True)


def is_transformed() -> bool:
    """Whether this runs inside ``torch.func``."""
    return bool(torch._C._are_functorch_transforms_active())


def is_dual() -> bool:
    """Whether tensors may carry forward-mode tangents."""
    return torch.autograd.forward_ad._current_level >= 0


def refuse_transforms() -> None:
    """Native code and custom backward passes would drop a part of any other kind of derivative."""
    if is_transformed():
        raise RuntimeError(
            "torchdmh cannot run inside a torch.func transform (grad, jvp, vmap). Use backward() "
            "or Chains.gradient for derivatives, and context= for a batch of targets. Or sample "
            "outside it, and use chains.reweight() inside."
        )
    if is_dual():
        raise RuntimeError(
            "torchdmh does not propagate forward-mode tangents. Use backward() or Chains.gradient. "
            "Or sample outside the dual level, and use chains.reweight() inside."
        )
