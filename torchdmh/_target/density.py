"""The user's log density, as a function of flat rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._errors import first_line, name_chains
from .axes import Axes
from .checks import check_rowwise
from .cost import Cost
from .distributions import Checks, Failure, Rule, install
from .layout import Context, Layout, number_rows
from .modes import eagerly
from .playback import played_back
from .spectral import Steady
from .support import within_support

Rows = tuple[Tensor, ...]


class Centring(Protocol):
    """A model's present choice among coordinates that all describe the same target."""

    def improved(self, z: Tensor, draws: float) -> tuple[Model, Callable[[Tensor], Tensor]] | None:
        """The model in coordinates that suit the rows ``z`` better, and the map into those.

        The rows are worth ``draws`` independent ones. ``None`` keeps the present coordinates.
        """


@dataclass(frozen=True)
class Model:
    """A log density, with what an integration such as Pyro's may add to it.

    ``decode`` maps states to what ``f`` and ``draws`` see. The ``quick`` twins give the same values
    faster, by operations that never change, and are never differentiated in the parameters.
    """

    log_prob: Callable[..., Tensor]
    quick_log_prob: Callable[..., Tensor] | None = None
    decode: Callable[..., Any] | None = None
    quick_decode: Callable[..., Any] | None = None
    groups: dict[str, Callable[..., dict[str, Tensor]]] | None = None  # more for to_arviz
    labels: list[str] | None = None  # of the flat coordinates, where the layout does not know them
    centring: Centring | None = None

    @classmethod
    def of(cls, log_prob: Any) -> Model:
        if isinstance(log_prob, Model):
            return log_prob
        if not callable(log_prob):
            hint = " Pass its .log_prob method." if isinstance(log_prob, Distribution) else ""
            raise TypeError(
                f"log_prob must be callable, but it is a {type(log_prob).__name__}.{hint}"
            )
        owner = getattr(log_prob, "__self__", None)
        if isinstance(owner, Distribution):
            install()
        # The method may have been bound before its class was wrapped.
        rebind = isinstance(owner, Distribution) and log_prob.__name__ == "log_prob"
        return cls(owner.log_prob if owner is not None and rebind else log_prob)


def infinite_density_error(where: str) -> ValueError:
    return ValueError(
        f"log_prob is +inf at {where}, where a chain would stay for ever. Look for an overflow, or "
        "for a pole such as a Gamma or Beta density at 0, and sample on a log or logit scale."
    )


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


def compiled(
    name: str | None, function: Callable[..., Rows], *inputs: Tensor, sums: bool = False
) -> Callable[..., Rows] | None:
    # Importing the compiler takes seconds, so eager runs never do.
    from .compiler import compiled

    return compiled(name, function, *inputs, sums=sums)


class Density:
    """Evaluates a model on ``(batch, dim)`` positions, each followed by its rows of the context."""

    def __init__(
        self, model: Model, layout: Layout, context: Context, start: Tensor, first_chain: int
    ) -> None:
        self.model, self.layout, self.context = model, layout, context
        self.start, self.first_chain = start, first_chain
        self._needs_grad, self._compiles = False, False
        self._exempt: frozenset[Rule] = frozenset()
        self._compiled: Callable[..., Rows] | None = None
        self._playbacks: dict[str, Callable[..., Rows]] = {}
        self.steady = Steady()
        self.axes = Axes(["unknown"] * layout.size, start)  # until the proposal has been asked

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

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code does not travel, so an unpickled density runs eagerly."""
        return {**vars(self), "_compiled": None, "_playbacks": {}}

    @property
    def inputs(self) -> Rows:
        """The start, and then the context."""
        return self.start, *self.context.tensors

    def rows(self, chain_ids: Tensor) -> Rows:
        """The context of the chains with these global indices."""
        return tuple(tensor[chain_ids - self.first_chain] for tensor in self.context.tensors)

    def _call(self, log_prob: Callable[..., Tensor], position: Tensor, *rows: Tensor) -> Tensor:
        arguments = self.layout.unflatten(position), *self.context.arguments(rows)
        with self.steady:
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
        return result if result.is_floating_point() else result.double()

    def _plain(self, *inputs: Tensor) -> Tensor:
        return self._call(self.model.log_prob, *inputs)

    def _quick(self, *inputs: Tensor) -> Tensor:
        return self._call(self.model.quick_log_prob or self.model.log_prob, *inputs)

    def __call__(self, position: Tensor, *rows: Tensor) -> Tensor:
        """The log density, with its graph to the parameters."""
        return within_support(self._plain, position, *rows, exempt=self._exempt)

    def of_chains(self, position: Tensor, chain_ids: Tensor) -> Tensor:
        return self(position, *self.rows(chain_ids))

    def quick(self, *inputs: Tensor) -> Tensor:
        """The same values, with a graph to the state alone."""
        return within_support(self._quick, *inputs, exempt=self._exempt)

    def _eager_value(self, position: Tensor, *rows: Tensor) -> Rows:
        return (self.quick(position, *rows).double().contiguous(),)

    def _eager_value_and_grad(self, position: Tensor, *rows: Tensor) -> Rows:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            value = self.quick(position, *rows)
            (grad,) = slopes(value, [position], graph=False)
        # Any drift that is a function of the state is valid, so a cusp just gets none.
        return value.detach().double().contiguous(), grad.nan_to_num(0, 0, 0).contiguous()

    def _without_layers(self, function: Callable[..., Rows]) -> Callable[..., Rows]:
        """A model's quick twin is played back, without vmap or autograd."""
        if self.model.quick_log_prob is None:
            return function
        if function.__name__ not in self._playbacks:
            found = played_back(function, self.inputs)
            self._playbacks[function.__name__] = found or function
        return self._playbacks[function.__name__]

    @property
    def _value(self) -> Callable[..., Rows]:
        return self._without_layers(self._eager_value)

    @property
    def value_and_grad(self) -> Callable[..., Rows]:
        return self._without_layers(self._eager_value_and_grad)

    def _eager_slope(self, *inputs: Tensor) -> Rows:
        return self._eager_value_and_grad(*inputs)[1:]

    def with_slope(self, position: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient in the state, both with a graph."""
        position = own_variable(position)
        # Code from a user's torch.compile has no second backward pass.
        with eagerly():
            value = self(position, *rows)
        return value, slopes(value, [position], graph=True)[0]

    def slope(self) -> Callable[..., Rows]:
        """Makes ``(gradient,)`` without a graph, for a hot loop whose proposal does not need it."""
        fast = self.is_compiled and compiled(None, self._eager_slope, *self.inputs)
        return fast or self._without_layers(self._eager_slope)

    def prepare(self, *, needs_grad: bool, compile: bool) -> None:
        self._needs_grad, self._compiles = needs_grad, compile
        if compile:
            eager = self._eager_value_and_grad if needs_grad else self._eager_value
            self._compiled = compiled("log_prob", eager, *self.inputs)

    def with_model(self, model: Model, start: Tensor) -> Density:
        """The same target in other coordinates, prepared alike."""
        other = Density(model, self.layout, self.context, start, self.first_chain)
        other._exempt, other.steady, other.axes = self._exempt, self.steady, self.axes
        other.prepare(needs_grad=self._needs_grad, compile=self._compiles)
        return other

    def in_chunks(self, position: Tensor, chain_ids: Tensor, *, grad: bool = False) -> Rows:
        """``(log density,)``, with its gradient if asked, on any number of rows and eagerly."""
        function = self.value_and_grad if grad else self._value
        return self.by_chunks(lambda x, ids: function(x, *self.rows(ids)), position, chain_ids)

    def by_chunks(self, function: Callable[..., Rows], *inputs: Tensor) -> Rows:
        """Calls a function that costs about what the density does, on few enough rows at a time."""
        pieces = zip(*(x.split(self.eager_cost.chunk_rows) for x in inputs), strict=True)
        return tuple(map(torch.cat, zip(*(function(*piece) for piece in pieces), strict=True)))

    @property
    def evaluate(self) -> Callable[..., Rows]:
        """The hot loops' ``(log density,)`` or ``(log density, gradient)``, without a graph."""
        return self._compiled or (self.value_and_grad if self._needs_grad else self._value)

    @property
    def is_plain(self) -> bool:
        """Whether ``evaluate`` gives just what a call does."""
        return not (self._compiled or self._needs_grad or self.model.quick_log_prob)

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    @cached_property
    def eager_cost(self) -> Cost:
        with torch.no_grad():
            return Cost.measure(self._eager_value, *self.inputs)

    @property
    def cost(self) -> Cost:
        return self.eager_cost.compiled() if self.is_compiled else self.eager_cost

    def _failures(self, rows: Tensor) -> tuple[list[Failure], str]:
        """The checks that fail at the start of some chains, and what is raised there."""
        position, raised = self.start[rows].clone(), ""
        with torch.enable_grad(), Checks(self._exempt, diagnose=True) as checks:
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
        self._exempt = frozenset(x.rule for x in failures if not x.validating and not x.moves)

    def check_start(self) -> Tensor:
        """The log density at the start, which must be finite in every chain."""
        log_prob = self(self.start.clone(), *self.context.tensors)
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
