"""Every estimator is a weighted sum of terms that autograd can differentiate.

The terms are log ratios at branch points (``"dmh"``), log densities at draws (``"score"``), or
values of ``f`` (parameters inside ``f``). Their ``weights``, ``(rows, 1 or outputs)``, carry no
graph, and give the gradient of a chain's mean.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor

from .._engine.rows import take_rows
from .._precision import widen
from .._run.run import Run
from .._target.checks import changed_error
from .._torch.modes import exact_mode
from .batches import autocorrelation_time
from .functional import Functional
from .motion import Motion
from .rescaling import Rescaling
from .windows import Windows

Index = Tensor | slice
_Self = TypeVar("_Self", bound="Stochastic")
_MOST_SCORE_BIAS = 0.05


class Terms(ABC):
    """One term for each of the tape's places ``(chain, step)``."""

    chain: Tensor
    step: Tensor
    chunk_rows: int

    def __init__(self, run: Run, motion: Motion | None = None) -> None:
        self.run, self.motion = run, motion

    def __len__(self) -> int:
        return len(self.chain)

    def __call__(self, rows: Index) -> Tensor:
        """``(rows, 1 or outputs)`` wide terms, with their graph."""
        with exact_mode(self.chain.device, grad=True):
            return widen(self._terms(rows))

    @abstractmethod
    def _terms(self, rows: Index) -> Tensor: ...


class Pathwise(Terms):
    """The ordinary gradient of ``f`` on the primal draws."""

    def __init__(self, functional: Functional, motion: Motion | None) -> None:
        super().__init__(functional.run, motion)
        self.functional = functional
        self.chain, self.step = functional.windows.chain, functional.windows.step - 1
        self.chunk_rows = functional.cost.chunk_rows

    def _terms(self, rows: Index) -> Tensor:
        windows, chain_ids = self.functional.windows.at(rows)
        if self.motion is not None:
            windows = self.motion.windows(self.functional.windows, rows)
        return self.functional.of_chains(windows, chain_ids)

    def weights(self, rows: Index) -> Tensor:
        return self.functional.windows.share[rows, None]


class AtPoints(Terms):
    """Terms that need the density again, at points of the tape."""

    @abstractmethod
    def _points(self, rows: Index) -> tuple[Tensor, Tensor, Tensor]:
        """Those points: rows of the tape, their chains and their taped log densities."""

    def integrand(self, position: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, and the ``(points, columns)`` values that make the terms."""
        log_prob = self.run.density(position, *rows)
        return log_prob, log_prob[:, None]

    def _join(self, values: Tensor) -> Tensor:
        """From values at the points to the terms."""
        return values

    def _terms(self, rows: Index) -> Tensor:
        states, chain, taped = self._points(rows)
        tape, density = self.run.tape, self.run.density
        position = states if tape.width == tape.dim else states[:, : tape.dim]
        if isinstance(self.motion, Rescaling):
            position = self.motion(position)
        inputs = position, *(x[chain] for x in density.context.tensors)
        log_prob, values = self.integrand(*inputs)
        density.compare(log_prob.detach(), taped, inputs, partial(changed_error, "log_prob"))
        return self._join(widen(values))

    def compare(self, rows: int) -> None:
        """Raises if the density has changed at the first ``rows``, of the first chunk.

        Each of the other chunks is compared again when it is rebuilt.
        """
        self._terms(slice(0, min(rows, self.chunk_rows)))

    def with_integrand(
        self, function: Callable[..., tuple[Tensor, ...]], rows: Index
    ) -> list[Tensor]:
        """The terms with each of ``function``'s results in place of those values."""
        states, chain, _ = self._points(rows)
        context = self.run.density.rows(self.run.tape.chain_ids[chain])
        return [self._join(part) for part in function(states[:, : self.run.tape.dim], *context)]


class AtStates(AtPoints):
    """The log density at the states that some steps led to."""

    def __init__(self, run: Run, chain: Tensor, step: Tensor) -> None:
        super().__init__(run)
        self.chain, self.step, self.chunk_rows = chain, step, run.density.eager_cost.chunk_rows

    def _points(self, rows: Index) -> tuple[Tensor, Tensor, Tensor]:
        tape, chain = self.run.tape, self.chain[rows]
        at = torch.add(self.step[rows] + 1, chain, alpha=tape.steps + 1)
        return take_rows(tape.states, at), chain, tape.log_prob.take(at)


class AtDraws(AtStates):
    """At the distinct draws. ``share`` is each one's part in its chain's mean."""

    def __init__(self, run: Run, windows: Windows) -> None:
        super().__init__(run, windows.chain, windows.step - 1)
        self.share = windows.share


class Stochastic(AtPoints):
    """Sums of log densities, which account for how the draws depend on the parameters."""

    functional: Functional

    def of(self: _Self, functional: Functional) -> _Self:
        """The same terms, weighed for another function of the same windows."""
        other = copy.copy(self)
        other.functional = functional
        return other

    @property
    def parts(self) -> list[AtPoints]:
        """These terms, and any others that complete them."""
        return [self] if len(self) else []

    @abstractmethod
    def cotangents(self, directions: Tensor) -> list[Tensor]:
        """Each part's ``(terms,)`` weights, contracted with each chain's row of ``directions``."""


class Score(AtDraws, Stochastic):
    """The covariance of ``f`` and the log density's gradient."""

    def __init__(self, functional: Functional, *, per_chain: bool) -> None:
        super().__init__(functional.run, functional.windows)
        self.functional, self._per_chain = functional, per_chain
        chains, shared = self.run.tape.chains, self.run.density.is_shared
        self._all_alike = shared and not per_chain and chains > 1
        if self._all_alike:
            return
        # Chains with the same number are centred on each other.
        self._target = torch.arange(chains).to(self.chain) if shared else self.run.density.targets
        self._sizes = self._target.bincount()[self._target, None]
        if self._sizes.min() > 1:
            return
        draws = functional.windows.per_chain
        if (bias := autocorrelation_time(functional) / draws) > _MOST_SCORE_BIAS:
            more = ", give each row of the context several chains" * bool(self.run.density.context)
            raise ValueError(
                "With one chain for a target, the score estimator centres on that chain's own "
                f"mean, which with {draws} draws shrinks the gradient by {min(bias, 1):.0%} or "
                f"more. Take more steps{more}, or use estimator='dmh'."
            )

    @cached_property
    def _centre(self) -> Tensor:
        # Centring on the other chains is unbiased however short the chains are.
        means = self.functional.means
        if self._all_alike:
            return (means.sum(0) - means) / (len(means) - 1)
        sizes = self._sizes
        sums = torch.zeros_like(means).index_add_(0, self._target, means)[self._target]
        return torch.where(sizes > 1, (sums - means) / (sizes - 1), means)

    @staticmethod
    def refuse_unless_stationary(functional: Functional) -> None:
        if functional.run.settings.finite or functional.lag:
            what = "lag > 0" if functional.lag else "horizon='finite'"
            raise ValueError(
                f"The score estimator differentiates expectations under the target, so it cannot "
                f"do {what}. Use estimator='dmh'."
            )

    def weights(self, rows: Index) -> Tensor:
        return self.share[rows, None] * (
            self.functional.values[rows] - self._centre.index_select(0, self.chain[rows])
        )

    def cotangents(self, directions: Tensor) -> list[Tensor]:
        functional = self.functional
        if not functional.is_small:
            values = functional.table(functional.windows, functional.projected(directions))[:, 0]
        elif self._per_chain:
            values = torch.linalg.vecdot(functional.values, directions[self.chain])
        else:
            values = functional.values @ directions[0]
        found = self.share * (values - torch.linalg.vecdot(self._centre, directions)[self.chain])
        if not self._per_chain or any(x.requires_grad for x in self.run.density.context.tensors):
            return [found]
        # An unnormalised density's score has a mean, which cancels only if a target's weights sum
        # to zero. Evening them out adds no bias, except in the gradient of a single chain's row.
        target = self._target[self.chain]
        return [found - self.share * target.bincount(found)[target] / self._sizes[self.chain, 0]]
