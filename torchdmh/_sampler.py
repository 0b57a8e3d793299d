"""``Sampler``: persistent chains for a training loop."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._chains import Chains
from ._diagnostics.schedule import Schedule
from ._errors import WarnOnce
from ._run.run import Settings, choose_seed
from ._run.simulate import Carried, simulate
from ._storage.checkpoints import Codec, Memory
from ._storage.pickles import read_sampler, write_sampler
from ._target.layout import State, flatten_init, split
from ._target.model import Model
from ._torch.modes import exact_mode, never_compiled
from ._torch.module import StatefulModule, with_copies
from ._warmup.following import follow_target


def _named(context: State | None) -> dict[str, Tensor] | None:
    if context is None:
        return None
    keys, tensors = split("context", context)
    return dict(zip(keys or ("",), tensors, strict=True))


def _call_seed(seed: int, call: int) -> int:
    """Each call has its own streams, since its backward pass draws beyond its last step."""
    digest = hashlib.blake2b(f"{seed},{call}".encode(), digest_size=8).digest()
    return seed if call == 0 else int.from_bytes(digest, "little") >> 1


class Sampler(StatefulModule):
    """Persistent chains: warm-up on the first call, then ``num_steps`` steps on each call.

    The arguments are those of ``sample``. A ``log_prob`` that is a module becomes a submodule,
    unless the sampler is inside it. A proposal that adapts goes on doing so between calls, never
    within one.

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
        self._memory = Memory(rows.detach().clone(), choose_seed(seed))
        # In a list, so that a Parameter is not registered a second time.
        self._default_context = [context]
        self._schedule = Schedule(repeated=True)
        self._warn = WarnOnce()

    def __getstate__(self) -> dict[str, Any]:
        return write_sampler(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(read_sampler(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> Sampler:
        other = memo[id(self)] = object.__new__(type(self))
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        if "log_prob" in vars(other):
            vars(other)["log_prob"] = with_copies(other.log_prob, memo)
        return other

    @property
    def _codec(self) -> Codec:
        return Codec(self._layout, self._settings.proposal)

    def extra_repr(self) -> str:
        return f"chains={len(self._memory.init)}, num_steps={self._settings.num_steps}"

    @never_compiled
    def forward(self, context: State | None = None, *, init: State | None = None) -> Chains:
        """The next ``Chains``.

        A context that differs from the last one is a new set of targets, so the chains restart from
        ``init`` and warm up again. It may have fewer rows than ``init``, as a last minibatch does.

        ``init`` replaces the states that this call would start from, as from an encoder or a replay
        buffer. It brings no warm-up of its own, and the next call goes on from these chains.
        """
        memory, settings = self._memory, self._settings
        tuning = memory.tuning
        context = self._default_context[0] if context is None else context
        named = _named(context)
        if memory.states is not None and memory.continues(named):
            states, settings = memory.states, settings.warm
        else:
            first = next(iter(named.values())) if named else memory.init
            states = memory.init[: len(first) if first.dim() and len(first) else None]
            tuning = tuning and replace(tuning, modes=None)

        warm = init is None and states is memory.states
        run = simulate(
            self.log_prob,
            self._layout.unflatten(states) if init is None else self._like_ours(init),
            context,
            settings,
            _call_seed(memory.seed, memory.calls),
            Carried(self._schedule, self._warn, tuning, len(memory.init), warm),
        )
        with exact_mode(states.device):
            tuning = run.tuning
            if run.family is not None and tuning is not None:
                tuning = follow_target(run.family, tuning, run.stepper, run.tape, memory.calls)
            last = run.tape.states[:, -1, : run.tape.dim]
            # Chains that a shorter init left out go on as they were, if they are warm.
            spare = states[len(last) :] if states is memory.states else states[:0]
            after = replace(
                memory,
                calls=memory.calls + 1,
                states=torch.cat([last, spare]) if len(last) + len(spare) >= len(states) else None,
                context=named and {key: value.detach().clone() for key, value in named.items()},
                tuning=tuning,
            )
        chains, self._memory = Chains(run), after
        return chains

    def _like_ours(self, init: State) -> State:
        """With the sampler's own dtypes, device and order of keys, and with its graph."""
        own, keys = self._layout.unflatten(self._memory.init), self._layout.keys
        given, tensors = split("init", init)
        if set(given or ()) != set(keys or ()):
            raise ValueError(f"init has the keys {given}, but the Sampler's states have {keys}.")
        found, named = {}, dict(zip(given or ("",), tensors, strict=True))
        for key, like in zip(keys or ("",), split("init", own)[1], strict=True):
            tensor = named[key]
            if not tensor.dim() or tensor.shape[1:] != like.shape[1:] or len(tensor) > len(like):
                raise ValueError(
                    f"init has shape {tuple(tensor.shape)}, but the Sampler was built for "
                    f"{tuple(like.shape)}. It may have fewer chains, and must otherwise match."
                )
            found[key] = tensor.to(like)
            if not like.is_floating_point() and not torch.equal(found[key].to(tensor), tensor):
                raise ValueError(f"init has values that the Sampler's {like.dtype} cannot hold.")
        return found if keys else found[""]

    def _convert(self, fn: Callable[[Tensor], Tensor]) -> None:
        self._memory, self._schedule = self._memory.converted(fn), Schedule(repeated=True)
        context = self._default_context[0]

        def convert(tensor: Tensor) -> Tensor:
            # A tensor that is being learned is its owner's to move.
            return tensor if tensor.requires_grad else fn(tensor)

        if isinstance(context, Mapping):
            self._default_context = [{key: convert(value) for key, value in context.items()}]
        elif context is not None:
            self._default_context = [convert(context)]

    def get_extra_state(self) -> dict[str, Any]:
        """The sampler's own entries of its ``state_dict()``."""
        return self._codec.write(self._memory)

    def set_extra_state(self, state: Any) -> None:
        self._memory = self._codec.read(state, self._memory)
