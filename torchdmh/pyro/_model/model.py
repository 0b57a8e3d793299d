"""A Pyro model as the engine sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from ..._target.model import Model
from .batching import Batching
from .centring import Centring


@dataclass(eq=False)
class PyroModel(Model):
    batching: Batching
    prior: list[str]  # the terms to export as the prior
    centring: Centring | None = None

    def __post_init__(self) -> None:
        self.log_prob, self.decode = self._log_prob, partial(self.output, "values")
        self.labels = self.batching.program.labels

    def written(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        return (z, None) if self.centring is None else self.centring.to_written(z)

    def output(self, key: str, z: Tensor, *context: Any, frozen: bool = False) -> Any:
        return self.batching(key, self.written(z)[0], *context, frozen=frozen)

    def _log_prob(self, z: Tensor, *context: Any, frozen: bool = False) -> Tensor:
        x, log_jacobian = self.written(z)
        log_prob = self.batching("log_prob", x, *context, frozen=frozen)
        return log_prob if log_jacobian is None else log_prob + log_jacobian

    def _quick(self, function: Any) -> Any:
        return partial(function, frozen=True) if self.batching.of("log_prob").is_recorded else None

    @cached_property
    def quick_log_prob(self) -> Any:  # type: ignore[override]
        return self._quick(self.log_prob)

    @cached_property
    def quick_decode(self) -> Any:  # type: ignore[override]
        return self._quick(self.decode)

    def groups(self) -> dict[str, Callable[..., dict[str, Tensor]]]:
        def pointwise(names: list[str], *inputs: Any) -> dict[str, Tensor]:
            found = self.output("pointwise", *inputs)
            return {name: found[name] for name in names}

        likelihood = [term.name for term in self.batching.program.terms if not term.is_prior]
        names = {"log_prior": self.prior, "log_likelihood": likelihood}
        return {group: partial(pointwise, terms) for group, terms in names.items()}

    def recentred(self, z: Tensor, draws: float) -> tuple[Model, Callable[[Tensor], Tensor]] | None:
        if (better := self.centring and self.centring.improved(z, draws)) is None:
            return None
        return replace(self, centring=better), lambda z: better.to_sampled(self.written(z)[0])
