"""Two gloo ranks on loopback. Under torchrun, this file is also each rank's program."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn

import torchdmh as dmh

INIT = torch.linspace(-1, 1, 32, dtype=torch.float64).view(16, 2)


class Model(nn.Module):
    def __init__(self, init):
        super().__init__()
        self.location = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        # With a buffer, DistributedDataParallel broadcasts before every forward pass.
        self.register_buffer("scale", torch.ones(()))
        self.sampler = dmh.Sampler(
            self.log_prob, init, 20, warmup=10, proposal=dmh.RandomWalk(1.5), seed=7
        )

    def log_prob(self, x):
        return -0.5 * (((x - self.location) / self.scale) ** 2).sum(1)

    def forward(self):
        chains = self.sampler()
        self.draws = chains.draws
        return chains.expectation(lambda x: (x - 1).abs().sum(1), keep=1.0)


def train(model, module):
    optimiser, record = torch.optim.SGD(model.parameters(), 0.2), []
    for _ in range(3):
        optimiser.zero_grad()
        model().backward()
        record.append((module.location.grad.clone(), module.draws.clone()))
        optimiser.step()
    return record


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.study
def test_two_ranks_equal_one_process_with_all_the_chains(tmp_path):
    launch = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
    launch += " --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [sys.executable, *launch.split(), __file__, tmp_path],
        check=True,
        env=environment,
        timeout=200,
    )
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    whole = Model(INIT)
    for (grad, draws), first, second in zip(train(whole, whole), *ranks, strict=True):
        torch.testing.assert_close(first[0], grad)
        torch.testing.assert_close(second[0], grad)
        torch.testing.assert_close(torch.cat([first[1], second[1]]), draws)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    module = Model(INIT.chunk(2)[rank])
    torch.save(
        train(nn.parallel.DistributedDataParallel(module), module), f"{sys.argv[1]}/{rank}.pt"
    )
    torch.distributed.destroy_process_group()
