"""``Reweighted``: the draws of a run, weighted to another density."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._diagnostics.schedule import identity
from ._errors import warn
from ._estimators.edges.terms import has_moving_edge
from ._estimators.functional import chunks
from ._estimators.windows import Windows
from ._precision import widen
from ._run.run import Run
from ._target.density import Density
from ._target.layout import Layout
from ._target.model import Model
from ._torch.modes import exact_mode, is_dual, is_transformed
from ._torch.tensors import unwrapped

# Weights are few if they are worth under this many equal ones and half of the draws, or under this
# share of the draws.
_FEW, _TINY_SHARE = 20, 0.02


class Reweighted:
    """Importance weights on fixed draws. Made by ``Chains.reweight``.

    Its results are plain torch expressions, so they have derivatives of any order, in forward mode
    and under ``torch.func`` too. With a context, each target is weighted alone.

    Attributes:
        log_ratio: The log of the new normalising constant over the old. With a context it has an
            entry for each distinct row, in order of appearance.
        ess: How many equal weights these are worth, likewise. It leaves out autocorrelation.
    """

    def __init__(self, run: Run, log_prob: Callable[..., Tensor] | None) -> None:
        self._run, self._windows, density = run, Windows.of(run), self._density(run, log_prob)
        windows, tape = self._windows, run.tape
        self._size, self._target = density.eager_cost.chunk_rows, density.targets[windows.chain]
        new = self._on_draws(density.of_chains)
        log_weights = (widen(new) - tape.log_prob[windows.chain, windows.step]).nan_to_num(
            -torch.inf, torch.inf, -torch.inf
        )
        count = self._sums(windows.repeats)
        top = torch.zeros_like(count).scatter_reduce(
            0, self._target, log_weights.detach(), "amax", include_self=False
        )
        weights = (log_weights - top[self._target]).exp()
        total = self._sums(weights * windows.repeats)
        self._weights = weights * windows.repeats / total[self._target]
        ess = (
            (total.square() / self._sums(weights.square() * windows.repeats)).detach().nan_to_num(0)
        )
        shaped = lambda x: (x[0] if density.is_shared else x).to(run.fingerprint.values.dtype)
        self.log_ratio, self.ess = shaped(top + (total / count).log()), shaped(ess)
        self._warn_if_few(ess, count)
        self._warn_if_edge_moves("log_prob", density.of_chains, identity(log_prob))

    @staticmethod
    def _density(run: Run, log_prob: Callable[..., Tensor] | None) -> Density:
        run.check_draws()
        density = run.density
        if run.settings.finite:
            raise ValueError("reweight needs draws from the target, and so horizon='stationary'.")
        if log_prob is None:
            return density
        if density.model.decode is not None:
            raise ValueError(
                "The draws of a Pyro model can be weighted to that model alone. Change its "
                "parameters in place, and call reweight()."
            )
        other = density.with_model(Model.of(log_prob), density.start)
        other.eager_cost, other.targets = density.eager_cost, density.targets
        return other

    def __repr__(self) -> str:
        return f"Reweighted(worth {float(unwrapped(self.ess).min()):,.0f} equal weights)"

    def _on_draws(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        pieces = (self._windows.at(rows) for rows in chunks(len(self._windows), self._size))
        with exact_mode(self._target.device, grad=torch.is_grad_enabled()):
            return torch.cat([function(x[:, 0], chain_ids) for x, chain_ids in pieces])

    def _sums(self, values: Tensor) -> Tensor:
        """By target."""
        count = int(self._run.density.targets.max()) + 1
        return values.new_zeros(count, *values.shape[1:]).index_add(0, self._target, values)

    def _warn_if_few(self, ess: Tensor, count: Tensor) -> None:
        few = ((ess < _FEW) & (2 * ess < count)) | (ess < _TINY_SHARE * count)
        if unwrapped(few).any():
            warn(
                f"A few weights carry the estimate: {float(unwrapped(count).min()):,.0f} draws of "
                f"a target are worth {float(unwrapped(ess).min()):.1f} equal ones. Sample again "
                "from the new density."
            )

    def _warn_if_edge_moves(self, name: str, function: Any, subject: Any) -> None:
        run, dual = self._run, is_dual() or is_transformed()
        if not (dual or torch.is_grad_enabled()):
            return
        with exact_mode(self._target.device):
            moves = has_moving_edge(
                run.density, function, self._windows, run.schedule, (name, subject)
            )
        if moves:
            warn(
                f"{name} has an edge that moves with a parameter. Reweighting has no term for it, "
                "so that derivative is wrong. Chains.expectation and Chains.gradient have one."
            )

    def expectation(self, f: Callable[..., Any] | None = None, *, per_chain: bool = False) -> Any:
        """The weighted mean of ``f``, as in ``Chains.expectation``.

        With ``per_chain``, each chain has the mean of its own target.
        """
        if f is not None and not callable(f):
            raise TypeError(f"f must be a function of the states, but it is a {type(f).__name__}.")
        density, layouts = self._run.density, []

        def flat(x: Tensor, chain_ids: Tensor) -> Tensor:
            state, context = (
                density.layout.unflatten(x),
                density.context.arguments(density.rows(chain_ids)),
            )
            state = state if density.model.decode is None else density.model.decode(state, *context)
            with density.frozen:
                value = state if f is None else f(state, *context)
            layouts.append(layout := Layout.of("The result of f", value))
            return layout.checked("f", value, len(x))

        values, weights = self._on_draws(flat), self._weights[:, None]
        self._warn_if_edge_moves("f", flat, identity(f))
        # A draw with no weight may be where f is not finite.
        means = self._sums(weights * values.where(weights > 0, 0))[density.targets]
        dtype = values.dtype if values.is_floating_point() else self.log_ratio.dtype
        return layouts[0].unflatten((means if per_chain else means.mean(0)).to(dtype))
