"""What the traced density does for each data point. Other tests check its values."""

import pyro
import pyro.distributions as dist
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdmh as dmh


class WideOperations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.count += not func.is_view and getattr(result, "numel", int)() >= 1000
        return result


def test_a_plated_normal_takes_four_operations_on_the_data():
    x = torch.linspace(0, 1, 1000)

    def model():
        slope, scale = (
            pyro.sample("slope", dist.Normal(0.0, 1.0)),
            pyro.sample("scale", dist.HalfNormal(1.0)),
        )
        with pyro.plate("data", 1000):
            pyro.sample("y", dist.Normal(slope * x, scale), obs=x)

    density = dmh.pyro.sample(model, num_chains=4, num_steps=1, warmup=0, seed=0)._run.density
    with WideOperations() as seen:
        density.model.quick_log_prob(density.start)
    # The mean, its check, the residual and its square.
    assert seen.count == 4
