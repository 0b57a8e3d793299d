"""The torch modes under which the user's functions run."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

_Function = TypeVar("_Function", bound=Callable[..., Any])


@contextmanager
def exact_mode(device: torch.device, *, grad: bool = False) -> Iterator[None]:
    """Sets grad mode, and leaves autocast and inference mode.

    Autocast would round the log ratio, and differently in the backward pass, which runs outside
    the user's block. Inference mode would deny MALA and HMC their gradients. An autocast block
    inside the user's function must not cache a weight that it cast without a graph.
    """
    # Most calls have neither to leave, and a training step makes several.
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        stack.enter_context(torch.set_grad_enabled(grad))
        yield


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


def eagerly() -> AbstractContextManager[Any]:
    """A user's function runs eagerly inside, even if they compiled it."""
    in_use = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if in_use else nullcontext()


def unwatched() -> AbstractContextManager[Any]:
    """Hides operations from the dispatch modes that record or judge a function."""
    return _disable_current_modes() if torch._C._len_torch_dispatch_stack() else nullcontext()


class ProbeMode(TorchFunctionMode):
    """Watches a user's function, which runs eagerly meanwhile even if they compiled it."""

    def __enter__(self) -> Any:
        self._stack = ExitStack()
        self._stack.enter_context(eagerly())
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._stack.close()


def refuse_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "torchdmh cannot run inside a torch.func transform (grad, jvp, vmap). Use backward() "
            "or Chains.gradient for derivatives, and context= for a batch of targets."
        )


def refuse_tangent(name: str, output: torch.Tensor) -> None:
    if torch.autograd.forward_ad.unpack_dual(output).tangent is not None:
        raise RuntimeError(
            f"{name} carries a forward-mode tangent, which torchdmh does not propagate. Use "
            "backward() or Chains.gradient."
        )
