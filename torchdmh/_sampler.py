"""``Sampler``: persistent chains for a training loop."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ._chains import Chains
from ._engine.adaptation import Tuning, follow_target
from ._engine.run import Settings, choose_seed, simulate
from ._errors import WarnOnce
from ._target.cost import Cost
from ._target.density import Model
from ._target.layout import State, flatten_init, split
from ._target.modes import exact_mode, never_compiled
from .proposals._gaussian import Gaussian

_FORMAT = 1


@dataclass(frozen=True)
class _Memory:
    """All that one call leaves for the next. It is replaced whole, or not at all."""

    init: Tensor
    seed: int
    calls: int = 0
    states: Tensor | None = None  # None until the chains are warm
    context: dict[str, Tensor] | None = None  # the one that the states belong to
    tuning: Tuning | None = None

    def converted(self, convert: Callable[[Tensor], Tensor]) -> _Memory:
        init, tuning = convert(self.init), self.tuning
        return replace(
            self,
            init=init,
            states=None if self.states is None else convert(self.states),
            context=self.context and {key: convert(value) for key, value in self.context.items()},
            tuning=tuning and Tuning(tuning.step, tuning.tril.to(init.device)),
        )

    def fitted_to(self, init: Tensor) -> _Memory:
        """A copy on ``init``'s device, with states of its dtype."""
        rows = self.init if self.states is None else self.states
        widths = {rows.shape[-1], init.shape[1] if self.tuning is None else len(self.tuning.tril)}
        if self.init.shape != init.shape or len(rows) > len(init) or widths != {init.shape[1]}:
            raise ValueError("The checkpoint is damaged: its tensors do not have its own shapes.")
        copy = self.converted(lambda tensor: tensor.to(init.device, copy=True))
        states = None if copy.states is None else copy.states.to(init.dtype)
        return replace(copy, init=copy.init.to(init.dtype), states=states)


def _named(context: State | None) -> dict[str, Tensor] | None:
    if context is None:
        return None
    keys, tensors = split("context", context)
    return dict(zip(keys or ("",), tensors, strict=True))


def _same(old: dict[str, Tensor] | None, new: dict[str, Tensor] | None) -> bool:
    if old is None or new is None or old.keys() != new.keys():
        return old is new
    return all(
        old[key].dtype == new[key].dtype and torch.equal(old[key].to(new[key].device), new[key])
        for key in old
    )


def _call_seed(seed: int, call: int) -> int:
    """Each call has its own streams, since its backward pass draws beyond its last step."""
    digest = hashlib.blake2b(f"{seed},{call}".encode(), digest_size=8).digest()
    return seed if call == 0 else int.from_bytes(digest, "little") >> 1


class Sampler(nn.Module):
    """Persistent chains: warm-up on the first call, then ``num_steps`` steps on each call.

    The arguments are those of ``sample``. A ``log_prob`` that is a module becomes a submodule. A
    proposal that adapts goes on doing so between calls, never within one.

    The chains are extra state rather than buffers, so ``DistributedDataParallel`` leaves each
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
        self._memory = _Memory(rows.detach().clone(), choose_seed(seed))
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
        context = self._default_context[0] if context is None else context
        named = _named(context)
        if memory.states is not None and _same(memory.context, named):
            states, settings = memory.states, replace(settings, warmup=0)
        else:
            first = next(iter(named.values())) if named else memory.init
            states = memory.init[: len(first) if first.dim() and len(first) else None]

        run = simulate(
            self.log_prob,
            self._layout.unflatten(states),
            context,
            settings,
            _call_seed(memory.seed, memory.calls),
            tuning=memory.tuning,
            cost=self._cost,
            chains_per_rank=len(memory.init),
            warn=self._warn,
        )
        with exact_mode(states.device):
            tuning = run.tuning
            if tuning is not None:
                assert isinstance(run.template, Gaussian)
                tuning = follow_target(tuning, run.template, run.tape, within_chains=bool(named))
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

    def _description(self) -> dict[str, Any]:
        proposal = self._settings.proposal
        return {
            "chains": len(self._memory.init),
            "keys": self._layout.keys and list(self._layout.keys),
            "shapes": [list(shape) for shape in self._layout.shapes],
            "proposal": "RandomWalk" if proposal is None else type(proposal).__name__,
        }

    def get_extra_state(self) -> dict[str, Any]:
        memory = self._memory.converted(torch.clone)
        tuning = memory.tuning and {"step": memory.tuning.step, "tril": memory.tuning.tril.clone()}
        return {"format": _FORMAT, **self._description(), **vars(memory), "tuning": tuning}

    def set_extra_state(self, state: Any) -> None:
        version = state.get("format") if isinstance(state, Mapping) else None
        if not isinstance(version, int):
            raise ValueError("This is not a Sampler's checkpoint: it has no format version.")
        if version > _FORMAT:
            raise ValueError(
                f"The checkpoint has format {version}, but this torchdmh reads formats up to "
                f"{_FORMAT}. Upgrade torchdmh."
            )
        missing = [key for key in (*self._description(), *vars(self._memory)) if key not in state]
        if missing:
            raise ValueError(f"The checkpoint is incomplete: it lacks {', '.join(missing)}.")
        for key, own in self._description().items():
            if state[key] != own:
                raise ValueError(
                    f"The checkpoint has {key} {state[key]}, but this Sampler has {own}. Build the "
                    "Sampler with the same init and kind of proposal."
                )
        fields: dict[str, Any] = {key: state[key] for key in vars(self._memory)}
        fields["tuning"] = state["tuning"] and Tuning(**state["tuning"])
        self._memory = _Memory(**fields).fitted_to(self._memory.init)
