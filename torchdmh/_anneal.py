"""``anneal`` and its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ._annealing.bound import with_gradient
from ._annealing.run import Result, anneal_chains
from ._errors import check_count, warn
from ._estimators.gradient import Estimate
from ._precision import widen
from ._run.run import choose_seed
from ._storage.pickles import read_annealed, write_annealed
from ._target.autocast import outside_autocast
from ._target.layout import State
from ._torch.modes import exact_mode, never_compiled, refuse_transforms
from .proposals import Proposal

# Weights are few if they are worth under this many equal ones and under this share of the chains,
# or under the last share whatever their number.
_FEW, _UNEVEN, _TINY_SHARE = 20, 0.6, 0.01


class Annealed:
    """Weighted draws, and a differentiable lower bound on log Z. Made by ``anneal``."""

    def __init__(self, result: Result) -> None:
        self._result = result
        real = result.draws.is_floating_point()
        self._dtype = result.draws.dtype if real else torch.get_default_dtype()

    def __getstate__(self) -> dict[str, Any]:
        return write_annealed(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_annealed(state))

    def __repr__(self) -> str:
        return (
            f"Annealed({len(self.draws)} chains, bound {float(self.log_weights.mean()):.4g}, "
            f"acceptance rate {float(self.acceptance_rate.mean()):.2f})"
        )

    @property
    def draws(self) -> Tensor:
        """``(chains, *event)``: the last states, which the weights turn into the target's."""
        return self._result.draws.clone()

    @property
    def log_weights(self) -> Tensor:
        """``(chains,)``. The mean of their exponentials is unbiased for Z."""
        return self._result.log_weights.to(self._dtype, copy=True)

    @property
    def acceptance_rate(self) -> Tensor:
        """``(chains,)``."""
        return self._result.acceptance_rate.to(self._dtype)

    def _by_target(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log of the mean weight, the effective number of weights, and their number."""
        log_weights, target = self._result.log_weights, self._result.targets
        target = torch.zeros_like(log_weights, dtype=torch.int64) if target is None else target
        count = widen(target.bincount())
        top = torch.zeros_like(count).scatter_reduce(
            0, target, log_weights, "amax", include_self=False
        )
        weights = (log_weights - top[target]).exp().nan_to_num(0)
        total, squares = target.bincount(weights), target.bincount(weights.square())
        return top + (total / count).log(), (total.square() / squares).nan_to_num(0), count

    def _shaped(self, values: Tensor) -> Tensor:
        return (values[0] if self._result.targets is None else values).to(self._dtype)

    @property
    def ess(self) -> Tensor:
        """How many equal weights these are worth, shaped like ``log_normalizer``."""
        return self._shaped(self._by_target()[1])

    @property
    def log_normalizer(self) -> Estimate:
        """log Z. With a context it has an entry for each distinct row, in order of appearance."""
        value, ess, count = self._by_target()
        few = ((ess < _FEW) & (ess < _UNEVEN * count)) | (ess < _TINY_SHARE * count) | (count == 1)
        if few.any():
            worst = int(ess.where(few, torch.inf).argmin())
            where = f" for {int(few.sum())} of {len(few)} targets" if len(few) > 1 else ""
            warn(
                f"A few weights carry log_normalizer{where}: {int(count[worst]):,} are worth "
                f"{float(ess[worst]):.1f} equal ones. It is then likely to be too low, and its "
                "error too small. Take more steps, or more chains for each target."
            )
        variance = ((count / ess - 1).clamp(min=0) / (count - 1)).nan_to_num(torch.inf, torch.inf)
        rounding = 8 * torch.finfo(self._dtype).eps * (value.abs() + 1)
        return Estimate(self._shaped(value), self._shaped(variance.sqrt().hypot(rounding)))

    @never_compiled
    def bound(self, per_chain: bool = False) -> Tensor:
        """The mean log weight, which is a lower bound on log Z in expectation.

        Its gradient is unbiased in the target, the base, the schedule, the proposal and the
        context. Step sizes that a pilot run set count as constants. ``per_chain`` keeps the chains.
        """
        refuse_transforms()
        log_weights, history = self._result.log_weights, self._result.history
        if history is not None and torch.is_grad_enabled():
            with exact_mode(log_weights.device):
                log_weights = with_gradient(history, log_weights)
        return (log_weights if per_chain else log_weights.mean()).to(self._dtype, copy=True)


@never_compiled
def anneal(
    log_prob: Callable[..., Tensor],
    base: Distribution | Callable[[Any], Distribution],
    num_steps: int,
    *,
    num_chains: int | None = None,
    schedule: Sequence[float] | Tensor | None = None,
    proposal: Proposal | Sequence[Proposal] | None = None,
    context: State | None = None,
    seed: int | None = None,
    compile: bool = False,
    progress: bool | None = None,
) -> Annealed:
    """Annealed importance sampling from ``base`` to ``log_prob``.

    Each chain starts at a draw from the base, and takes one Metropolis-Hastings transition at each
    temperature ``beta``, whose density is ``base^(1 - beta) * target^beta``.

    Args:
        log_prob: An unnormalised log density, as for ``sample``.
        base: A distribution over one state, whose support covers the target's. With a context it
            may be a function from rows of that to a batch of distributions.
        num_steps: The number of temperatures.
        num_chains: By default one for each row of the context, or 256.
        schedule: ``num_steps`` temperatures that rise to 1; by default evenly. It may require grad.
        proposal: One for all temperatures, or a list with one for each. By default ``MALA()``, or
            for discrete states ``SingleSite``. A separate pilot run sets a scale that is left open.
        context, seed, compile, progress: As for ``sample``.
    """
    refuse_transforms()
    options: Any = {"num_chains": num_chains, "schedule": schedule, "proposal": proposal}
    options |= {"seed": choose_seed(seed), "compile": compile, "progress": progress}
    run = partial(anneal_chains, log_prob, base, check_count("num_steps", num_steps), **options)
    return Annealed(outside_autocast(lambda rows: run(context=rows), context))
