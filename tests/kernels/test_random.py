import pytest
import scipy.stats
import torch

from torchdmh._kernels.philox import philox
from torchdmh.proposals import Random


def streams(rows, seed=2**62 + 12345):
    index = torch.arange(rows)
    return Random(seed, index % 97, index // 97, index % 3)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        # The known answers published with Random123.
        (0, [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (
            0x299F31D0_A4093822,
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_answers(key, counter, expected):
    assert [int(word) for word in philox(key, *torch.tensor(counter))] == expected


@pytest.mark.parametrize("backend", ["twin", "cuda-on-host"])
@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_backends_draw_the_same_numbers(use_backend, backend, count):
    def draw():
        rng = streams(5000)
        return rng.uniform(count), rng.normal(count)

    uniform, normal = draw()
    use_backend(backend)
    other_uniform, other_normal = draw()
    assert torch.equal(uniform, other_uniform)
    torch.testing.assert_close(normal, other_normal, rtol=0, atol=1e-13)


def test_numbers_have_their_distributions_and_are_uncorrelated():
    rng = streams(100_000)
    normal, uniform, again = rng.normal(5), rng.uniform(3), rng.normal(2)
    assert scipy.stats.kstest(normal.flatten(), "norm").pvalue > 1e-3
    assert scipy.stats.kstest(uniform.flatten(), "uniform").pvalue > 1e-3
    columns = torch.cat([normal, uniform, again, normal.roll(1, 0)], 1)
    assert (columns.T.corrcoef() - torch.eye(15)).abs().max() < 4.5 / 100_000**0.5


def test_a_row_does_not_depend_on_its_batch():
    rows = torch.tensor([40, 3, 3])
    assert torch.equal(streams(50).normal(6)[rows], streams(50)[rows].normal(6))
