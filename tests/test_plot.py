import matplotlib.pyplot as plt
import pytest
import torch

import torchdmh as dmh
from torchdmh import plot

from .helpers import gaussian, zeros


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("proposal", [dmh.RandomWalk(0.8), dmh.MALA(0.8)])
def test_alternatives_leave_the_primal_and_rejoin_it(proposal):
    chains = dmh.sample(gaussian(), zeros(2, 1), 200, proposal=proposal, seed=0)
    _, given = plt.subplots()
    assert plot.alternatives(chains, chain=1, steps=200, ax=given) is given
    primal = given.lines[0].get_ydata()
    paths = [
        line.get_xydata()
        for line in given.lines
        if line.get_linestyle() == "--" and len(line.get_xdata())
    ]
    assert len(paths) == 4
    for path in paths:
        together = [primal[int(step)] == value for step, value in path]
        assert together == [True, *[False] * (len(path) - 2), True]
    assert chains._run.meeting_times is None


def test_meeting_times_are_a_survival_curve():
    chains = dmh.sample(gaussian(), zeros(8, 2), 200, seed=0)
    ax = plot.meeting_times(chains, label="walk")
    times = chains.summary().meeting_times
    assert ax.lines[0].get_ydata()[5] == pytest.approx((times > 5).double().mean().item())
    assert ax.get_yscale() == "log"


def test_proposal_and_tuning():
    ax = plot.proposal(dmh.RandomWalk([2.0, 0.5]), gaussian())
    assert ax.lines[0].get_xydata().max(0) == pytest.approx([2.0, 0.5], rel=1e-3)
    walk = dmh.tune(gaussian(), zeros(64, 2), num_iterations=5, seed=0)
    assert list(plot.tuning(walk).lines[0].get_ydata()) == walk.history.objective.tolist()
    assert len(plot.tuning(walk, quantity="scale").lines) == 2
    with pytest.raises(ValueError, match="no history"):
        plot.tuning(dmh.RandomWalk(1.0))
    with pytest.raises(ValueError, match="with a scale"):
        plot.proposal(dmh.RandomWalk(), torch.sum)
