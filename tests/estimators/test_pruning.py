import pytest
import torch

import torchdmh as dmh
from torchdmh._estimators.coupled import Coupled
from torchdmh._estimators.functional import Functional

from ..helpers import gaussian, parameter, zeros


def followed(chains, keep):
    functional = Functional(chains._run, None, 0)
    return len(Coupled(functional, None, keep)) / len(Coupled(functional, None, 1.0))


@pytest.mark.parametrize("keep", [0.01, 0.3, 0.9])
def test_keep_is_the_share_followed(keep):
    chains = dmh.sample(gaussian(parameter(0.0)), zeros(64, 3), 2000, seed=0)
    assert followed(chains, keep) == pytest.approx(keep, abs=4 * (keep / 100_000) ** 0.5)


def test_auto_follows_improbable_proposals_only_if_a_parameter_depends_on_them():
    def share(logit_requires_grad):
        location, logit = parameter(0.0), torch.tensor(-14.0, requires_grad=logit_requires_grad)
        log_prob = lambda x: torch.logaddexp(
            -0.5 * (x - location) ** 2, logit - 0.5 * (x - 10) ** 2
        )
        return followed(
            dmh.sample(log_prob, zeros(32), 500, proposal=dmh.RandomWalk(8.0), seed=0), "auto"
        )

    assert share(False) < 0.3
    assert share(True) == 1


def test_choosing_fires_none_of_the_user_s_hooks():
    leaf, fired = parameter(0.0), []
    location = 2 * leaf
    location.retain_grad()
    leaf.register_hook(fired.append)
    dmh.sample(gaussian(location), zeros(32), 500, seed=0).expectation().backward()
    assert fired == [2 * location.grad]
