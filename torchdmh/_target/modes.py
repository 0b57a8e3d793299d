"""The torch modes under which the user's functions run."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


@contextmanager
def exact_mode(device: torch.device, *, grad: bool = False) -> Iterator[None]:
    """Sets grad mode, and leaves autocast and inference mode.

    Autocast would round the log ratio, and differently in the backward pass, which runs outside
    the user's block. Inference mode would deny MALA and HMC their gradients.
    """
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(grad),
        torch.autocast(device.type, enabled=False),
    ):
        yield


class ProbeMode(TorchFunctionMode):
    """Watches a user's function, which runs eagerly meanwhile even if they compiled it."""

    def __enter__(self) -> Any:
        self._stack = ExitStack()
        if "torch._dynamo" in sys.modules:
            self._stack.enter_context(torch.compiler.set_stance("force_eager"))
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
