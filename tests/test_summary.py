import arviz
import pytest
import torch

import torchdmh as dmh

from .helpers import gaussian, parameter, zeros


@pytest.mark.parametrize("chains", [1, 4])
def test_summary(chains):
    log_prob = lambda s: torch.where(
        s["a"] > -2, gaussian()(s["a"]) + gaussian(3.0, 2.0)(s["<b>"]), torch.nan
    )
    run = dmh.sample(
        log_prob, {"a": zeros(chains), "<b>": zeros(chains, 2)}, 20_000 // chains, seed=0
    )
    summary = run.summary()
    assert list(summary.rows) == ["a", "<b>[0]", "<b>[1]"]
    row = summary["<b>[1]"]
    assert abs(row["mean"] - 3) < 4 * row["mcse"] < 0.25
    assert row["sd"] == pytest.approx(2, rel=0.08)
    assert 1000 < row["ess_bulk"] < row["ess_tail"] < 5000
    assert row["r_hat"] < 1.01
    assert summary.acceptance_rate == pytest.approx(run.acceptance_rate.mean().item())
    assert summary.rejected["nan"] > 1000
    assert summary.meeting_times.min() > 0
    assert "Meeting times: mean" in str(summary)
    assert "<th>&lt;b&gt;[0]</th>" in summary._repr_html_()


def test_a_summary_after_an_optimiser_step():
    theta = parameter(0.0)
    followed, idle = (
        dmh.sample(gaussian(theta), zeros(4, 100), 10, horizon="finite", seed=0) for _ in range(2)
    )
    followed.expectation().sum().backward()
    theta.data += 1
    assert followed.summary().meeting_times is not None
    assert "unknown" in str(idle.summary())
    assert "and 40 more rows" in str(idle.summary())


def test_to_arviz():
    run = dmh.sample(gaussian(), zeros(8, 2, 3), 7, warmup=4, horizon="finite", seed=0)
    data = run.to_arviz()
    assert data.posterior["x"].dims == ("chain", "draw", "x_dim_0", "x_dim_1")
    assert (data.posterior["x"].values == run.draws.numpy()).all()
    assert data.sample_stats["lp"].values == pytest.approx(
        -0.5 * run.draws.square().sum((2, 3)).numpy()
    )
    assert len(arviz.summary(data)) == 6
