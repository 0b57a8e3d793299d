"""``Chains``: the result of sampling."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ._errors import check_choice
from ._estimators.autograd import differentiable_means, mean_log_prob
from ._estimators.functional import Functional, on_draws
from ._estimators.gradient import Estimate, gradient_parts
from ._estimators.jacobian import from_real, real_size
from ._estimators.method import Method
from ._estimators.quantiles import Quantiles, check_probabilities
from ._estimators.terms import Score
from ._kernels.records import Outcome
from ._precision import widen
from ._reweight import Reweighted
from ._run.run import Run
from ._storage.pickles import read_chains, write_chains
from ._summary import Summary, summarise, to_inference_data
from ._torch.modes import exact_mode, never_compiled, refuse_transforms
from .proposals import Proposal


def _check_backward_estimator(estimator: str) -> None:
    refuse_transforms()
    if estimator == "combined":
        raise ValueError("estimator='combined' needs standard errors; use Chains.gradient.")
    check_choice("estimator", estimator, ("dmh", "score"))


class Chains:
    """Draws, and differentiable expectations over them. Made by ``sample`` or a ``Sampler``."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._device = run.tape.states.device

    def __getstate__(self) -> dict[str, Any]:
        # A model's draws are worked out on first use, and its data may be gone by then.
        draws = {} if self._run.density.model.decode is None else {"draws": self.draws}
        return write_chains({**vars(self), **draws})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_chains(state))

    def __repr__(self) -> str:
        return (
            f"Chains({self._run.tape.chains} chains of {self._run.settings.num_steps} draws, "
            f"acceptance rate {float(self.acceptance_rate.mean()):.2f})"
        )

    @cached_property
    def draws(self) -> Any:
        """``(chains, num_steps, *event)``, or a dict of those. They carry no gradient."""
        run = self._run
        if run.density.model.decode is None:
            return run.density.layout.unflatten(run.tape.states[:, run.kept, : run.tape.dim])
        return on_draws(run, run.density.model.decode)

    @property
    def acceptance_rate(self) -> Tensor:
        """``(chains,)``: the share of transitions after warm-up that were accepted."""
        outcome = self._run.tape.outcome[:, self._run.burn :]
        rate = widen((outcome == Outcome.ACCEPTED).sum(1)) / outcome.shape[1]
        states = self._run.tape.states
        return rate.to(states.dtype if states.is_floating_point() else torch.get_default_dtype())

    @property
    def thin(self) -> int:
        """Transitions for each draw."""
        return self._run.settings.thin

    @property
    def proposal(self) -> Proposal:
        """The proposal as it was used, after any adaptation."""
        return self._run.stepper.proposal

    def _functional(self, f: Callable[..., Any] | None, lag: int, estimator: str) -> Functional:
        self._run.check_draws()
        functional = Functional(self._run, f, lag)
        if estimator != "dmh":
            Score.refuse_unless_stationary(functional)
        return functional

    @never_compiled
    def expectation(
        self,
        f: Callable[..., Any] | None = None,
        *,
        lag: int = 0,
        per_chain: bool = False,
        estimator: str = "dmh",
        keep: float | str = "auto",
        control: int | str | None = "auto",
    ) -> Any:
        """The mean of ``f`` over the draws, differentiable in every tensor that it depends on.

        Args:
            f: Maps ``(batch, *event)`` to ``(batch, *out)``, or to a dict of those. It need not be
                smooth. The default is the state itself.
            lag: With ``lag=L``, ``f(x0, ..., xL)`` gets consecutive draws.
            per_chain: Keep a leading axis of chains.
            estimator: ``"dmh"`` (coupled alternatives) or ``"score"`` (the covariance).
            keep: The expected share of branch points to follow, or ``"auto"``.
            control: Stein control variates for the gradient. ``"auto"`` uses them where they are
                safe and pay, unless ``keep`` is a number. ``None`` never does. 1 or 2 asks for
                that degree, and raises where it could be biased. The value is the plain mean.
        """
        _check_backward_estimator(estimator)
        method, wants_graph = Method(estimator, keep, control), torch.is_grad_enabled()
        with exact_mode(self._device):
            functional = self._functional(f, lag, estimator)
            means = (
                differentiable_means(functional, method, per_chain)
                if wants_graph
                else functional.means
            )
        return functional.layout.unflatten(
            (means if per_chain else means.mean(0)).to(functional.dtype)
        )

    @never_compiled
    def log_normalizer_surrogate(self, per_chain: bool = False) -> Tensor:
        """A tensor whose gradient is that of log Z, for maximum likelihood.

        The loss is ``chains.log_normalizer_surrogate() - log_prob(data).mean()``. The value is the
        draws' mean ``log_prob``, and is not log Z. ``expectation(log_prob)`` has that value too,
        but another gradient, which trains the wrong thing.

        With a context, each chain stands for the log Z of its own row. ``per_chain`` keeps those.
        """
        refuse_transforms()
        run, wants_graph = self._run, torch.is_grad_enabled()
        with exact_mode(self._device):
            run.check_draws()
            means = mean_log_prob(run, graph=wants_graph)
        return (means if per_chain else means.mean()).to(run.fingerprint.values.dtype)

    @never_compiled
    def quantile(
        self,
        q: float | Sequence[float] | Tensor,
        f: Callable[..., Any] | None = None,
        *,
        estimator: str = "dmh",
        keep: float | str = "auto",
    ) -> Any:
        """Differentiable quantiles of ``f`` over all the draws: ``(*q.shape, *out)``, or a dict.

        The gradient is consistent, not unbiased, and needs ``f`` to have a density at the quantile.
        The other arguments are those of ``expectation``.
        """
        _check_backward_estimator(estimator)
        method = Method(estimator, keep, None)
        levels, wants_graph = check_probabilities("q", q), torch.is_grad_enabled()
        with exact_mode(self._device):
            functional = self._functional(f, 0, estimator)
            found = Quantiles.of(functional, levels.flatten())
            means = found.value.new_zeros(1, found.value.numel())
            if wants_graph:
                surrogate = functional.then(lambda values: found.surrogate(values).flatten(1))
                means = differentiable_means(surrogate, method, per_chain=False)
        value = found.value + (means - means.detach()).mean(0).view_as(found.value)
        return functional.layout.unflatten(value.view(*levels.shape, -1).to(functional.dtype))

    @never_compiled
    def gradient(
        self,
        f: Callable[..., Any] | None,
        wrt: Tensor | Iterable[Tensor],
        *,
        lag: int = 0,
        estimator: str = "dmh",
        keep: float | str = "auto",
        control: int | str | None = "auto",
    ) -> Any:
        """The Jacobian of ``expectation(f)`` with its standard error. No ``.grad`` is touched.

        ``estimator`` may also be ``"combined"``, the least-variance mix of the other two.

        Returns:
            An ``Estimate`` of shape ``(*out, *wrt.shape)``; a dict of them if ``f`` returns a dict;
            and a tuple of either if ``wrt`` is a sequence. For a complex ``wrt``, the real and
            imaginary parts of ``stderr`` belong to those of ``value``.
        """
        refuse_transforms()
        check_choice("estimator", estimator, ("dmh", "score", "combined"))
        method = Method(estimator, keep, control)
        tensors = list(wrt) if isinstance(wrt, Iterable) and not isinstance(wrt, Tensor) else [wrt]
        if not tensors or not all(isinstance(x, Tensor) and x.requires_grad for x in tensors):
            raise ValueError(
                "wrt must be a tensor that requires grad, or a sequence of them. Create it with "
                "requires_grad=True before log_prob uses it."
            )
        with exact_mode(self._device):
            functional = self._functional(f, lag, estimator)
            flat = gradient_parts(functional, tensors, method).estimate()

        layout, sizes, results = functional.layout, list(map(real_size, tensors)), []
        for tensor, *columns in zip(tensors, *(part.split(sizes, 1) for part in flat), strict=True):
            blocks = zip(
                layout.shapes, *(column.split(layout.sizes) for column in columns), strict=True
            )
            estimates = [
                Estimate(*(from_real(block, shape, tensor) for block in pair))
                for shape, *pair in blocks
            ]
            results.append(
                estimates[0]
                if layout.keys is None
                else dict(zip(layout.keys, estimates, strict=True))
            )
        return results[0] if isinstance(wrt, Tensor) else tuple(results)

    @never_compiled
    def reweight(self, log_prob: Callable[..., Tensor] | None = None) -> Reweighted:
        """The same draws, weighted to another density, with derivatives of any order.

        By default that is their own density, at its parameters' present values. It must have no
        mass where the draws' own has none.
        """
        return Reweighted(self._run, log_prob)

    def summary(self) -> Summary:
        """Diagnostics as a table. Needs the extra ``arviz``."""
        return summarise(self._run, self.draws)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under 1.x."""
        return to_inference_data(self._run, self.draws)
