"""Counter-based random numbers for proposals."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from .._kernels import bind
from .._kernels.records import Noise


class Random:
    """One random stream for each row of a batch.

    A stream is keyed by the seed, the chain and the step, so a row's numbers do not depend on the
    rest of the batch. Each call moves every stream on. torch's own generator is left alone.
    """

    def __init__(self, seed: int, chain: Tensor, step: Tensor, tag: Tensor, block: int = 0) -> None:
        self._seed, self._counters, self._block = seed, (chain, step, tag), block

    def __getitem__(self, rows: Tensor) -> Random:
        """The streams of some rows. Draw no more from the whole batch afterwards."""
        chain, step, tag = (counter[rows] for counter in self._counters)
        return Random(self._seed, chain, step, tag, self._block)

    def _draw(self, count: int, normal: bool) -> Tensor:
        chain, step, tag = self._counters
        out = torch.empty(len(chain), count, dtype=torch.float64, device=chain.device)
        noise = Noise(len(chain), count, normal, self._seed, self._block, chain, step, tag, out)
        bind(noise, out.device)()
        self._block += count
        return out

    def uniform(self, count: int = 1) -> Tensor:
        """``(batch, count)`` float64 uniforms, strictly between 0 and 1."""
        return self._draw(count, normal=False)

    def normal(self, count: int = 1) -> Tensor:
        """``(batch, count)`` float64 standard normals."""
        return self._draw(count, normal=True)

    def sample(self, distribution: Distribution, count: int = 1) -> Tensor:
        """``count`` draws from a distribution whose first batch axis is the rows.

        The shape is ``(count, *batch_shape, *event_shape)``. A family with no inverse CDF is drawn
        from a private generator, which is reproducible but depends on the whole batch.
        """
        base = distribution
        while isinstance(base, Independent):
            base = base.base_dist
        rows, *event = base.batch_shape + base.event_shape
        size = count * torch.Size(event).numel()
        if isinstance(base, MultivariateNormal):
            noise = self.normal(size).view(rows, count, *event).movedim(1, 0).to(base.loc.dtype)
            return base.loc + (base.scale_tril @ noise[..., None])[..., 0]
        uniform = self.uniform(size)
        if not base.event_shape:
            try:
                return base.icdf(uniform.view(rows, count, *event).movedim(1, 0))
            except NotImplementedError:
                pass
        seed = int((uniform[:, 0] * 2**32).long().sum())
        device = uniform.device
        devices = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(devices, device_type=device.type):
            torch.default_generator.manual_seed(seed)
            for other in devices:
                state = torch.Generator(other).manual_seed(seed).get_state()
                torch.get_device_module(other).set_rng_state(state, other)
            return distribution.sample(torch.Size([count]))
