"""What a ``Sampler`` carries from call to call, and its checkpoint formats.

Format 2 is flat tensors, whose names and shapes are the same before and after any call. So state
dicts can be copied, averaged and stored like those of any module.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._precision import widen, widest
from .._target.layout import Layout
from .._warmup.modes import capacity
from .._warmup.shape import DENSE_LIMIT
from .._warmup.tuning import Tuning
from ..proposals import Proposal, RandomWalk
from ..proposals._jump import Modes
from ..proposals._parts import leaves
from .versions import FORMAT, check_version

_DIGEST_BYTES = 16
Named = dict[str, Tensor]


def digest(context: Named | bytes | None) -> bytes:
    """Of the values alone, so that it outlasts a move to another device or a wider dtype."""
    if not isinstance(context, dict):
        return context or bytes(_DIGEST_BYTES)
    hashed = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for key, tensor in sorted(context.items()):
        wide = torch.complex128 if tensor.is_complex() else torch.float64
        hashed.update(repr((key, tuple(tensor.shape))).encode())
        hashed.update(tensor.detach().cpu().to(wide).contiguous().numpy().tobytes())
    return hashed.digest()


@dataclass(frozen=True)
class Memory:
    """All that one call leaves for the next. It is replaced whole, or not at all."""

    init: Tensor
    seed: int
    calls: int = 0
    states: Tensor | None = None  # None until the chains are warm
    context: Named | bytes | None = None  # the one that the states belong to, or its digest
    tuning: Tuning | None = None

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Memory:
        init, context = convert(self.init), self.context
        return replace(
            self,
            init=init,
            states=None if self.states is None else convert(self.states),
            context={k: convert(v) for k, v in context.items()}
            if isinstance(context, dict)
            else context,
            tuning=self.tuning and self.tuning.to(init.device),
        )

    def continues(self, context: Named | None) -> bool:
        """Whether the states belong to the targets that ``context`` describes."""
        old = self.context
        if self.states is None:
            return False
        if isinstance(old, bytes):
            return old == digest(context)
        if old is None or context is None or old.keys() != context.keys():
            return old is context
        return all(_same(old[key].to(new.device), new) for key, new in context.items())


def _same(old: Tensor, new: Tensor) -> bool:
    """NaN often marks a missing value."""
    if (old.dtype, old.shape) != (new.dtype, new.shape):
        return False
    return torch.equal(old, new) or bool(((old == new) | (old.isnan() & new.isnan())).all())


def _unbytes(tensor: Tensor) -> bytes:
    return bytes(tensor.float().round().clamp(0, 255).long().flatten().tolist())


def _whole(tensor: Tensor) -> int:
    return round(float(tensor))


def _damaged(detail: str) -> ValueError:
    return ValueError(f"The checkpoint is damaged: {detail}.")


def _check_complete(state: Mapping[str, Any], keys: list[str]) -> None:
    if missing := [key for key in keys if key not in state]:
        raise ValueError(f"The checkpoint is incomplete: it lacks {', '.join(missing)}.")


@dataclass(frozen=True)
class Codec:
    """Writes and reads the checkpoints of samplers that were built alike."""

    layout: Layout
    proposal: Proposal | None

    def _description(self, init: Tensor) -> dict[str, Any]:
        return {
            "chains": len(init),
            "keys": self.layout.keys and list(self.layout.keys),
            "shapes": [list(shape) for shape in self.layout.shapes],
            "proposal": type(self.proposal or RandomWalk()).__name__,
        }

    def _tuning_entries(self, tuning: Tuning | None, like: Tensor) -> Named:
        dim, parts = self.layout.size, leaves(self.proposal or RandomWalk())
        if not any(part.adaptation(dim) for part in parts):
            return {}
        zeros = lambda *shape: like.new_zeros(shape, dtype=widest(like.device))
        tril = zeros(dim, dim) if dim <= DENSE_LIMIT else zeros(dim)
        slots = capacity(tril)
        entries = {
            "steps": zeros(len(parts)),
            "tril": tril,
            "ceiling": zeros(dim),
            "mode_weights": zeros(slots),
            "mode_means": zeros(slots, dim),
            "mode_trils": zeros(slots, *tril.shape),
        }
        if tuning is not None:
            modes = tuning.modes and (tuning.modes.weights, tuning.modes.means, tuning.modes.trils)
            known = tril.new_tensor(tuning.steps), tuning.tril, tuning.ceiling, *(modes or ())
            for entry, value in zip(entries.values(), known, strict=False):
                entry[: len(value)] = value
        return entries

    def write(self, memory: Memory) -> Named:
        init, rows = memory.init, 0 if memory.states is None else len(memory.states)
        # Even bytes are floating, so that the mean of two equal entries rounds back to them.
        count = lambda value: torch.tensor(value, dtype=widest(init.device))
        return {
            "format": count(FORMAT),
            "description": count([*json.dumps(self._description(init), default=str).encode()]),
            "seed": count([*memory.seed.to_bytes(8, "little")]),
            "calls": count(memory.calls),
            "init": init.clone(memory_format=torch.contiguous_format),
            "states": torch.cat(
                [init[:0] if memory.states is None else memory.states, init[rows:]]
            ),
            "warm": (torch.arange(len(init)) < rows).to(widest(init.device)),
            "context": count([*digest(memory.context)]),
            **self._tuning_entries(memory.tuning, init),
        }

    def read(self, state: Any, current: Memory) -> Memory:
        """A copy on ``current``'s device, with states of its dtype."""
        version = state.get("format") if isinstance(state, Mapping) else None
        version = _whole(version) if isinstance(version, Tensor) else version
        if not isinstance(version, int):
            raise ValueError("This is not a Sampler's checkpoint: it has no format version.")
        check_version(version, "The checkpoint")
        init = current.init
        memory = self._read_1(state, init) if version == 1 else self._read_2(state, current)
        states = None if memory.states is None else memory.states.to(init.dtype)
        memory = replace(memory, init=memory.init.to(init.dtype), states=states)
        return memory.converted(lambda tensor: tensor.to(init.device, copy=True))

    def _check_built_alike(self, stored: Mapping[str, Any], own: Mapping[str, Any]) -> None:
        for key, value in own.items():
            if stored.get(key) != value:
                raise ValueError(
                    f"The checkpoint has {key} {stored.get(key)}, but this Sampler has {value}. "
                    "Build the Sampler with the same init and kind of proposal."
                )

    def _read_1(self, state: Mapping[str, Any], init: Tensor) -> Memory:
        fields, own = ["init", "seed", "calls", "states", "context"], self._description(init)
        _check_complete(state, [*own, *fields, "tuning"])
        self._check_built_alike(state, own)
        memory, dim = Memory(*(state[key] for key in fields)), self.layout.size
        rows, tuning = memory.init if memory.states is None else memory.states, state["tuning"]
        widths = {rows.shape[-1], len(tuning["tril"]) if tuning else dim}
        if memory.init.shape != init.shape or len(rows) > len(init) or widths != {dim}:
            raise _damaged("its tensors do not have its own shapes")
        if not tuning:
            return memory
        # Format 1 also held a factor that the user gave, in whichever form that came.
        tril = tuning["tril"].clone()
        if (tril.dim() == 2) != (dim <= DENSE_LIMIT):
            tril = tril.diag()
        return replace(memory, tuning=Tuning.of((tuning["step"],), tril))

    def _read_2(self, state: Mapping[str, Any], current: Memory) -> Memory:
        own = self.write(current)
        _check_complete(state, ["description"])
        try:
            stored = json.loads(_unbytes(state["description"]))
        except ValueError:
            raise _damaged("its description cannot be read") from None
        self._check_built_alike(stored, json.loads(_unbytes(own["description"])))
        # A sampler that adapts may take over from one that did not, and the other way round.
        keys = [
            key
            for key in own
            if "steps" in state or key not in self._tuning_entries(None, current.init)
        ]
        _check_complete(state, keys)
        for key in keys:
            if not isinstance(state[key], Tensor) or state[key].shape != own[key].shape:
                raise _damaged(f"{key} is not a tensor of shape {tuple(own[key].shape)}")
        rows, tuning = int((state["warm"] > 0).sum()), None
        if "steps" in keys and (state["steps"] > 0).all():
            steps, tril, ceiling, *parts = (widen(state[key]).clone() for key in keys[-6:])
            modes = Modes(*parts)[parts[0] > 0]
            tuning = Tuning(tuple(steps.tolist()), tril, ceiling, modes if len(modes) else None)
        seed = int.from_bytes(_unbytes(state["seed"]), "little") % 2**63
        states = state["states"][:rows] if rows else None
        return Memory(
            state["init"], seed, _whole(state["calls"]), states, _unbytes(state["context"]), tuning
        )
