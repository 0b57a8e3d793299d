"""Counter-based random numbers for proposals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Categorical,
    ComposeTransform,
    Distribution,
    MultivariateNormal,
    TransformedDistribution,
)

from .._kernels import bind
from .._kernels.records import Noise
from .._precision import widen, widest
from .._torch.distributions import log_density
from .._torch.modes import unrecorded
from .._torch.patching import owner
from .._torch.supports import is_plain, without_independent

# Rows of a stretch; and the most numbers in one of its draws, and draws.
_ROWS_AHEAD, _MOST_AHEAD, _MOST_DRAWS_AHEAD = 1 << 13, 1 << 20, 8


def _inverse_cdf(base: Any, uniform: Tensor) -> Tensor:
    if is_plain(base, Bernoulli):
        return (uniform < base.probs).to(base.probs.dtype)
    if is_plain(base, Categorical):
        ends = widen(base.probs).cumsum(-1)
        return (ends[..., :-1] < uniform[..., None] * ends[..., -1:]).sum(-1)
    # A subclass that draws in its own way has still inherited its parent's inverse.
    family = owner(type(base), "icdf")
    if not is_plain(base, family):
        raise NotImplementedError
    if family is not TransformedDistribution:
        return base.icdf(uniform)
    return ComposeTransform(base.transforms)(_inverse_cdf(base.base_dist, uniform))


class Random:
    """One random stream for each row of a batch.

    A stream is keyed by the seed, the chain and the step, so a row's numbers do not depend on the
    rest of the batch. Each call moves every stream on. torch's own generator is left alone.
    """

    def __init__(self, seed: int, chain: Tensor, step: Tensor, tag: Tensor, block: int = 0) -> None:
        self._seed, self._counters, self._block = seed, (chain, step, tag), block
        # In a replay: the log probabilities of draws that have no graph, and this batch's rows.
        self._scores: list[tuple[Tensor, Tensor]] | None = None
        self._rows = chain

    def __getitem__(self, rows: Tensor) -> Random:
        """The streams of some rows. Draw no more from the whole batch afterwards."""
        chain, step, tag = (counter[rows] for counter in self._counters)
        other = Random(self._seed, chain, step, tag, self._block)
        if self._scores is not None:
            other._scores, other._rows = self._scores, self._rows[rows]
        return other

    def _scoring(self) -> Random:
        self._scores, self._rows = [], torch.arange(len(self._rows), device=self._rows.device)
        return self

    def _add_score(self, log_prob: Callable[[], Tensor]) -> None:
        if self._scores is not None and torch.is_grad_enabled():
            found = log_prob()
            self._scores += [(self._rows, widen(found))] * found.requires_grad

    def _score(self) -> Tensor:
        """``(batch,)``: the sum of the scores so far."""
        total = torch.zeros_like(self._rows, dtype=widest(self._rows.device))
        for rows, log_prob in self._scores or ():
            total = total.index_add(0, rows, log_prob)
        return total

    def _draw(self, count: int, normal: bool) -> Tensor:
        chain, step, tag = self._counters
        out = chain.new_empty(len(chain), count, dtype=widest(chain.device))
        noise = Noise(len(chain), count, normal, self._seed, self._block, chain, step, tag, out)
        bind(noise, out.device)()
        self._block += count
        return out

    def uniform(self, count: int = 1) -> Tensor:
        """``(batch, count)`` uniforms, strictly inside (0, 1), in float64 if the device has it."""
        return self._draw(count, normal=False)

    def normal(self, count: int = 1) -> Tensor:
        """``(batch, count)`` standard normals, of the same dtype."""
        return self._draw(count, normal=True)

    def choice(self, probabilities: Tensor) -> Tensor:
        """``(batch,)`` indices into a vector of probabilities, which may require grad."""
        uniform = self.uniform().view(-1)
        probabilities = probabilities.to(uniform)
        index = torch.bucketize(uniform, probabilities.cumsum(0)[:-1])
        self._add_score(lambda: probabilities[index].log())
        return index

    def sample(self, distribution: Distribution, count: int = 1) -> Tensor:
        """``count`` draws from a distribution whose first batch axis is the rows.

        The shape is ``(count, *batch_shape, *event_shape)``. A family with no inverse CDF is drawn
        from a private generator, which is reproducible but depends on the whole batch. In the
        gradient of a finite run, a draw moves with its distribution if that has ``rsample``, and
        otherwise counts by its score.
        """
        if distribution.has_rsample:
            return self._sample(distribution, count)
        with torch.no_grad(), unrecorded():
            drawn = self._sample(distribution, count)
        rows = len(self._rows)
        self._add_score(
            lambda: log_density(distribution, drawn).reshape(count, rows, -1).sum((0, 2))
        )
        return drawn

    def _sample(self, distribution: Distribution, count: int) -> Tensor:
        base: Any = without_independent(distribution)
        rows, *event = base.batch_shape + base.event_shape
        size = count * torch.Size(event).numel()
        if is_plain(base, MultivariateNormal):
            noise = self.normal(size).view(rows, count, *event).movedim(1, 0).to(base.loc.dtype)
            return base.loc + (base.scale_tril @ noise[..., None])[..., 0]
        uniform = self.uniform(size)
        if not base.event_shape:
            try:
                return _inverse_cdf(base, uniform.view(rows, count, *event).movedim(1, 0))
            except NotImplementedError:
                pass
        seed = int((uniform[:, 0] * 2**32).long().sum())
        device = uniform.device
        devices = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(devices, device_type=device.type), unrecorded():
            torch.default_generator.manual_seed(seed)
            for other in devices:
                state = torch.Generator(other).manual_seed(seed).get_state()
                torch.get_device_module(other).set_rng_state(state, other)
            draw = distribution.rsample if distribution.has_rsample else distribution.sample
            return draw(torch.Size([count]))


class _Ahead(Random):
    """One step's streams. The first step to make a draw makes it for its whole stretch."""

    def __init__(
        self, whole: Random, drawn: dict[Any, Any], index: int, rows: tuple[Tensor, Tensor, Tensor]
    ) -> None:
        super().__init__(whole._seed, *rows)
        self._whole, self._drawn, self._index = whole, drawn, index

    def _draw(self, count: int, normal: bool) -> Tensor:
        key, whole = (self._block, count, normal), self._whole
        if key not in self._drawn:
            if len(whole._rows) * count > _MOST_AHEAD or len(self._drawn) >= _MOST_DRAWS_AHEAD:
                return super()._draw(count, normal)
            whole._block = self._block
            numbers = whole._draw(count, normal)
            self._drawn[key] = numbers.split(len(self._rows))
        self._block += count
        return self._drawn[key][self._index]


def stretches(seed: int, chain: Tensor, steps: range, tag: int) -> Iterator[Random]:
    """The streams of some chains, for several of ``steps`` at a time, one after another."""
    length = max(_ROWS_AHEAD // len(chain), 1)
    for begin in steps[::length]:
        step = torch.arange(begin, min(begin + length, steps.stop), device=chain.device)
        chains, step = chain.repeat(len(step)), step.repeat_interleave(len(chain))
        yield Random(seed, chains, step, torch.full_like(step, tag))


def step_by_step(whole: Random, chains: int) -> Iterator[Random]:
    """Each step of one of the ``stretches``, for use without a graph."""
    chain, step, tag = whole._counters
    chain, tag, drawn = chain[:chains], tag[:chains], dict[Any, Any]()
    for index, now in enumerate(step.split(chains)):
        yield _Ahead(whole, drawn, index, (chain, now, tag))
