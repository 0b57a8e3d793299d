"""The user's log density, as a function of flat rows."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._errors import first_line, name_chains
from .._graph.compare import CLOSE, agree
from .._graph.compile import compiled
from .._graph.cost import Cost
from .._graph.fixed import Fixed, values_of, with_slopes
from .._graph.record import Batched
from .._precision import widen
from .._torch.distributions import Checks, Failure, Rule
from .._torch.modes import eagerly
from .._torch.module import FrozenModules
from .axes import Axes
from .checks import check_rowwise
from .layout import Context, Layout, number_rows
from .model import Model
from .postponed import is_postponed, read
from .rejection import within_support

Rows = tuple[Tensor, ...]


def infinite_density_error(where: str) -> ValueError:
    return ValueError(
        f"log_prob is +inf at {where}, where a chain would stay for ever. Look for an overflow, or "
        "for a pole such as a Gamma or Beta density at 0, and sample on a log or logit scale."
    )


class DoubtfulStart(Exception):
    """A run whose check of its start was postponed must be made again, with the check first."""

    @classmethod
    def unless_finite(cls, log_prob: float) -> None:
        if not math.isfinite(log_prob):
            raise cls


def own_variable(position: Tensor) -> Tensor:
    """A tensor to differentiate in, which keeps any graph that ``position`` has."""
    return (
        position.view_as(position) if position.requires_grad else position.detach().requires_grad_()
    )


def slopes(value: Tensor, positions: list[Tensor], *, graph: bool) -> list[Tensor]:
    """Each row's gradient, which is zero where the value does not depend on the position."""
    found: Any = [None] * len(positions)
    if value.requires_grad:
        found = torch.autograd.grad(value.sum(), positions, create_graph=graph, allow_unused=True)
    return [torch.zeros_like(x) if y is None else y for x, y in zip(positions, found, strict=True)]


class Density:
    """Evaluates a model on ``(batch, dim)`` positions, each followed by its rows of the context.

    A call has a graph to the parameters. An ``evaluator`` has none, and is as quick as can be.
    """

    def __init__(
        self, model: Model, layout: Layout, context: Context, start: Tensor, first_chain: int
    ) -> None:
        self.model, self.layout, self.context = model, layout, context
        self.start, self.first_chain = start, first_chain
        self.needs_grad = self.compiles = False  # in the hot loops
        self.exempt: frozenset[Rule] = frozenset()
        self.frozen = FrozenModules()
        self.axes = Axes(["unknown"] * layout.size, start)  # until the proposal has been asked
        self._compilations: dict[bool, Batched | None] = {}

    @property
    def is_shared(self) -> bool:
        """Whether all chains are known to have one target."""
        return not self.context and not self.axes.conserved

    @cached_property
    def targets(self) -> Tensor:
        """``(chains,)``: numbers the distinct targets, in order of appearance."""
        like = torch.empty(len(self.start), dtype=torch.int64, device=self.start.device)
        return number_rows((*self.context.tensors, *self.axes.conserved), like)

    @cached_property
    def labels(self) -> list[str]:
        return self.model.labels or self.layout.labels()

    @property
    def inputs(self) -> Rows:
        """The start, and then the context."""
        return self.start, *self.context.tensors

    def rows(self, chain_ids: Tensor) -> Rows:
        """The context of the chains with these global indices."""
        return tuple(tensor[chain_ids - self.first_chain] for tensor in self.context.tensors)

    def _call(self, log_prob: Callable[..., Tensor], position: Tensor, *rows: Tensor) -> Tensor:
        arguments = self.layout.unflatten(position), *self.context.arguments(rows)
        with self.frozen:
            result = log_prob(*arguments)
        if not isinstance(result, Tensor):
            raise TypeError(
                f"log_prob returned a {type(result).__name__}; it must return a tensor."
            )
        if result.shape != position.shape[:1]:
            if result.dim() == 0 and len(position) == 1:
                return result[None]
            fix = "Sum over the event dimensions." if result.dim() > 1 else "Keep the batch axis."
            raise ValueError(
                f"log_prob returned shape {tuple(result.shape)} for a batch of {len(position)} "
                f"states; it must return ({len(position)},). {fix}"
            )
        result = result if result.device == position.device else result.to(position.device)
        return result if result.is_floating_point() else widen(result)

    def _plain(self, *inputs: Tensor) -> Tensor:
        return self._call(self.model.log_prob, *inputs)

    def _quick(self, *inputs: Tensor) -> Tensor:
        return self._call(self.model.quick_log_prob or self.model.log_prob, *inputs)

    def __call__(self, position: Tensor, *rows: Tensor) -> Tensor:
        """The log density, with its graph to the parameters."""
        return within_support(self._plain, position, *rows, exempt=self.exempt)

    def of_chains(self, position: Tensor, chain_ids: Tensor) -> Tensor:
        return self(position, *self.rows(chain_ids))

    def quick(self, *inputs: Tensor) -> Tensor:
        """The same values, with a graph to the state alone."""
        return within_support(self._quick, *inputs, exempt=self.exempt)

    def compare(
        self, values: Tensor, taped: Tensor, inputs: Rows, error: Callable[[], Exception]
    ) -> None:
        """Raises unless a call's ``values`` are those on a tape."""
        # A scalar program rounds in its own way, which an ill-conditioned density can magnify.
        inputs = inputs if self.model.quick_log_prob else ()

        def check(gap: float) -> None:
            with torch.no_grad():
                if gap <= CLOSE or agree(values, taped):
                    return
                if not (inputs and agree(values, self.quick(*inputs))):
                    raise error()

        if len(values):
            read((values - taped).abs().max(), check)

    def with_slope(self, position: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient in the state, both with a graph."""
        position = own_variable(position)
        # Code from a user's torch.compile has no second backward pass.
        with eagerly():
            value = self(position, *rows)
        return value, slopes(value, [position], graph=True)[0]

    @cached_property
    def _fixed(self) -> Fixed | None:
        return self.model.quick_log_prob and Fixed(self._quick, self.inputs, self.quick)

    def _eager(self, grad: bool) -> Batched:
        return partial(with_slopes if grad else values_of, self.quick)

    def _compiled(self, grad: bool) -> Batched | None:
        if grad not in self._compilations:
            name = "log_prob" if grad == self.needs_grad else None
            self._compilations[grad] = compiled(name, self._eager(grad), *self.inputs)
        return self._compilations[grad]

    def evaluator(self, *, grad: bool, hot: bool = False) -> Batched:
        """Gives ``(log density,)``, or also the gradient. A ``hot`` one may be compiled."""
        if hot and self.is_compiled and (fast := self._compiled(grad)):
            return fast
        return self._fixed.evaluator(slopes=grad) if self._fixed else self._eager(grad)

    @property
    def evaluate(self) -> Batched:
        """The evaluator of the proposal's own steps."""
        return self.evaluator(grad=self.needs_grad, hot=True)

    @property
    def is_compiled(self) -> bool:
        if not self.compiles or (self._fixed and self._fixed.is_scalar):
            return False
        return self._compiled(self.needs_grad) is not None

    def with_model(self, model: Model, start: Tensor) -> Density:
        """The same target in other coordinates."""
        other = Density(model, self.layout, self.context, start, self.first_chain)
        other.needs_grad, other.compiles = self.needs_grad, self.compiles
        other.exempt, other.frozen, other.axes = self.exempt, self.frozen, self.axes
        return other

    def of_first(self, chains: int) -> Density:
        """For fewer chains, which share one target."""
        other = copy.copy(self)
        other.start = self.start[:chains]
        vars(other).pop("targets", None)
        return other

    def in_chunks(self, position: Tensor, chain_ids: Tensor, *, grad: bool = False) -> Rows:
        """What an evaluator gives, on any number of rows."""
        function = self.evaluator(grad=grad)
        return self.quick_cost.in_chunks(
            lambda x, ids: function(x, *self.rows(ids)), position, chain_ids
        )

    @cached_property
    def eager_cost(self) -> Cost:
        """Of a call."""
        if self._fixed:
            return self._fixed.tensor_cost
        with torch.no_grad():
            return Cost.measure(self._eager(False), *self.inputs)

    @property
    def quick_cost(self) -> Cost:
        """Of an evaluator that is not compiled."""
        return self._fixed.cost if self._fixed else self.eager_cost

    @property
    def cost(self) -> Cost:
        return self.eager_cost.compiled() if self.is_compiled else self.quick_cost

    def _failures(self, rows: Tensor) -> tuple[list[Failure], str]:
        """The checks that fail at the start of some chains, and what is raised there."""
        position, raised = self.start[rows].clone(), ""
        with torch.enable_grad(), Checks(self.exempt, diagnose=True) as checks:
            try:
                self._plain(
                    position.requires_grad_(position.is_floating_point()),
                    *(tensor[rows] for tensor in self.context.tensors),
                )
            except Exception as error:
                raised = f" There, log_prob raises {first_line(error)}"
        return checks.failures, raised

    def _exempt_data(self) -> None:
        """Lifts checks that fixed data fail where the user has switched validation off.

        They did so for a reason, such as soft labels in a Bernoulli.
        """
        failures, _ = self._failures(torch.arange(len(self.start), device=self.start.device))
        self.exempt = frozenset(x.rule for x in failures if x.exemptible)

    def check_start(self) -> Tensor:
        """The log density at the start, which must be finite in every chain."""
        if self._fixed:
            (log_prob,) = self.evaluator(grad=False)(*self.inputs)
        else:
            log_prob = self(self.start.clone(), *self.context.tensors)
        if is_postponed(log_prob):
            read(log_prob.detach().sum(), DoubtfulStart.unless_finite)
            return log_prob
        if math.isfinite(log_prob.sum().item()):
            return log_prob
        if not log_prob.isfinite().any():
            self._exempt_data()
            log_prob = self(self.start.clone(), *self.context.tensors)
        if (log_prob == math.inf).any():
            raise infinite_density_error(f"the start of {name_chains(log_prob == math.inf)}")
        bad = ~log_prob.isfinite()
        if not bad.any():
            return log_prob
        failures, reason = self._failures(bad)
        if failures:
            reason = f" {failures[0].rule}."
        raise ValueError(
            f"log_prob is -inf or NaN at the start of {name_chains(bad)}. Start every chain "
            f"inside the support, and check the parameters for NaN.{reason}"
        )

    def check_rowwise(self) -> None:
        position = self.start
        if position.is_floating_point():
            # Chains often start at one point, where mixing the rows would not show.
            shift = torch.arange(position.numel(), device=position.device).sin().view_as(position)
            shift *= position.new_tensor(self.layout.is_real(position))
            position = position + 0.05 * shift.to(position.dtype) * (position.abs() + 1)
        check_rowwise("log_prob", self, position, *self.context.tensors)
