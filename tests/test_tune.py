import pytest
import torch

import torchdmh as dmh
from torchdmh.examples import tuning

from .helpers import F64, gaussian, zeros

BEST = 1.7075 * torch.linalg.cholesky(torch.tensor([[1, 0.5], [0.5, 1]], dtype=F64))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"),
    [("Gaussian", 128_000), ("dual moon", 48_000), ("Rosenbrock", 24_000)],
)
@pytest.mark.study
def test_reaches_the_ess_within_two_million_transitions(name, least):
    walk = tuning.fit(tuning.TARGETS[name])
    assert walk.history.transitions <= 2_000_000
    summary = tuning.diagnose(tuning.TARGETS[name], walk, chains=16)
    assert min(row["ess_bulk"] for row in summary.rows.values()) / 4 >= least
    if name == "Gaussian":
        torch.testing.assert_close(walk.scale_tril, BEST, rtol=0.05, atol=0)


@pytest.mark.parametrize(
    ("scales", "dtype"), [([1e-3, 1e-3], torch.float32), ([1e3, 1e3], F64), ([1e-3, 1e3], F64)]
)
@pytest.mark.study
def test_defaults_work_at_any_scale(scales, dtype):
    scales = torch.tensor(scales, dtype=dtype)
    walk = dmh.tune(lambda x: tuning.gaussian(x / scales), zeros(256, 2, dtype=dtype), seed=0)
    torch.testing.assert_close(walk.scale_tril / scales[:, None], BEST.to(dtype), rtol=0.05, atol=0)


@pytest.mark.parametrize("objective", ["trace", "det"])
def test_descends_from_a_poor_proposal(objective):
    walk = dmh.tune(
        gaussian(), zeros(256), proposal=dmh.RandomWalk(0.2), objective=objective, seed=0
    )
    assert walk.scale_tril.item() == pytest.approx(2.4264, rel=0.05)
    assert walk.history.objective[-20:].mean() < walk.history.objective[0] - 0.3
    assert walk.history.scale_tril.shape == (200, 1, 1)


def test_walls_count():
    # On (0, 1), a jump of length u is accepted with probability 1 - u.
    scales, jump = torch.linspace(0.2, 1, 801)[:, None], torch.linspace(0, 1, 2001)
    best = scales[
        (jump**2 * (1 - jump) * (-0.5 * (jump / scales) ** 2).exp() / scales).sum(1).argmax()
    ]
    log_prob = lambda x: torch.where((x > 0) & (x < 1), 0.0, -torch.inf)
    walk = dmh.tune(log_prob, zeros(256) + 0.5, proposal=dmh.RandomWalk(0.1), seed=0)
    assert walk.scale_tril.item() == pytest.approx(best.item(), rel=0.05)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="tune fits a RandomWalk"):
        dmh.tune(gaussian(), zeros(4), proposal=dmh.MALA())
    with pytest.raises(ValueError, match="objective must be one of"):
        dmh.tune(gaussian(), zeros(4), objective="ess")
