"""``Sampler``: persistent chains for a training loop."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ._chains import Chains
from ._checkpoint import Codec, Memory
from ._engine.run import Settings, choose_seed, simulate
from ._engine.warmup.following import follow_target
from ._errors import WarnOnce
from ._target.cost import Cost
from ._target.density import Model
from ._target.layout import State, flatten_init, split
from ._target.modes import exact_mode, never_compiled

_EXTRA_STATE, _ENTRY = "_extra_state", "_chains_"


def _named(context: State | None) -> dict[str, Tensor] | None:
    if context is None:
        return None
    keys, tensors = split("context", context)
    return dict(zip(keys or ("",), tensors, strict=True))


def _call_seed(seed: int, call: int) -> int:
    """Each call has its own streams, since its backward pass draws beyond its last step."""
    digest = hashlib.blake2b(f"{seed},{call}".encode(), digest_size=8).digest()
    return seed if call == 0 else int.from_bytes(digest, "little") >> 1


class Sampler(nn.Module):
    """Persistent chains: warm-up on the first call, then ``num_steps`` steps on each call.

    The arguments are those of ``sample``. A ``log_prob`` that is a module becomes a submodule. A
    proposal that adapts goes on doing so between calls, never within one.

    The chains are in the state dict but are not buffers, so ``DistributedDataParallel`` leaves each
    rank's own alone.
    """

    def __init__(
        self,
        log_prob: Callable[..., Tensor],
        init: State,
        num_steps: int,
        *,
        context: State | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        Model.of(log_prob)
        self.log_prob = log_prob
        self._settings = Settings(num_steps, **options)
        self._layout, rows = flatten_init(init)
        self._codec = Codec(self._layout, self._settings.proposal)
        self._memory = Memory(rows.detach().clone(), choose_seed(seed))
        # In a list, so that a Parameter is not registered a second time.
        self._default_context = [context]
        self._cost: Cost | None = None
        self._warn = WarnOnce()

    def extra_repr(self) -> str:
        return f"chains={len(self._memory.init)}, num_steps={self._settings.num_steps}"

    @never_compiled
    def forward(self, context: State | None = None) -> Chains:
        """The next ``Chains``.

        A context that differs from the last one is a new set of targets, so the chains restart from
        ``init`` and warm up again. It may have fewer rows than ``init``, as a last minibatch does.
        """
        memory, settings = self._memory, self._settings
        tuning = memory.tuning
        context = self._default_context[0] if context is None else context
        named = _named(context)
        if memory.states is not None and memory.continues(named):
            states, settings = memory.states, replace(settings, warmup=0)
        else:
            first = next(iter(named.values())) if named else memory.init
            states = memory.init[: len(first) if first.dim() and len(first) else None]
            tuning = tuning and replace(tuning, modes=None)

        run = simulate(
            self.log_prob,
            self._layout.unflatten(states),
            context,
            settings,
            _call_seed(memory.seed, memory.calls),
            tuning=tuning,
            cost=self._cost,
            chains_per_rank=len(memory.init),
            warn=self._warn,
        )
        with exact_mode(states.device):
            tuning = run.tuning
            if run.family is not None and tuning is not None:
                tuning = follow_target(run.family, tuning, run.stepper, run.tape)
            after = replace(
                memory,
                calls=memory.calls + 1,
                states=run.tape.states[:, -1, : run.tape.dim].clone(),
                context=named and {key: value.detach().clone() for key, value in named.items()},
                tuning=tuning,
            )
        chains, self._cost, self._memory = Chains(run), run.density.eager_cost, after
        return chains

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Sampler:
        self._memory, self._cost = self._memory.converted(fn), None
        context = self._default_context[0]

        def convert(tensor: Tensor) -> Tensor:
            # A tensor that is being learned is its owner's to move.
            return tensor if tensor.requires_grad else fn(tensor)

        if isinstance(context, Mapping):
            self._default_context = [{key: convert(value) for key, value in context.items()}]
        elif context is not None:
            self._default_context = [convert(context)]
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> dict[str, Any]:
        """The sampler's own entries of its ``state_dict()``."""
        return self._codec.write(self._memory)

    def set_extra_state(self, state: Any) -> None:
        self._memory = self._codec.read(state, self._memory)

    # nn.Module would nest the extra state as a dict, and a state dict should hold tensors only.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        extra = destination.pop(prefix + _EXTRA_STATE)
        destination.update({f"{prefix}{_ENTRY}{key}": value for key, value in extra.items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # This is load_state_dict's own copy of the user's dict.
        own = [key for key in state_dict if key.startswith(prefix + _ENTRY)]
        entries = {key.removeprefix(prefix + _ENTRY): state_dict.pop(key) for key in own}
        if entries:
            state_dict.setdefault(prefix + _EXTRA_STATE, entries)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
