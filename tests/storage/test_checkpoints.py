import copy
import io
import json
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdmh as dmh

from ..helpers import randn
from ..training.test_sampler import make, train


def two_modes(x):
    return torch.logaddexp(-8 * (x - 3).square().sum(1), -8 * (x + 3).square().sum(1))


def with_modes(seed=0):
    return dmh.Sampler(two_modes, 3 * randn(8, 2, dtype=torch.float32), 3, warmup=150, seed=seed)


def stored(version):
    def tensors(value):
        if isinstance(value, dict) and "tensor" in value:
            return torch.tensor(value["tensor"], dtype=getattr(torch, value["dtype"]))
        return value

    path = Path(__file__).with_name(f"sampler_format_{version}.json")
    return json.loads(path.read_text(), object_hook=tensors)


@pytest.mark.parametrize("by_way_of_format_2", [False, True])
def test_a_stored_checkpoint_of_format_1_still_opens(by_way_of_format_2):
    sampler, example = make(2), stored(1)
    sampler.load_state_dict(example["state_dict"])
    if by_way_of_format_2:
        state, sampler = sampler.state_dict(), make(2, seed=5)
        sampler.load_state_dict(state)
    torch.testing.assert_close(sampler(torch.ones(2, 1)).draws, example["next_draws"])


def test_a_stored_checkpoint_of_format_2_still_opens():
    sampler, example = with_modes(seed=5), stored(2)
    sampler.load_state_dict(example["state_dict"])
    chains = sampler()
    assert isinstance(chains.proposal, dmh.Mixture)
    torch.testing.assert_close(chains.draws, example["next_draws"])


def test_modes_resume_bit_for_bit():
    sampler, resumed, file = with_modes(), with_modes(seed=9), io.BytesIO()
    sampler()
    torch.save(sampler.state_dict(), file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    for _ in range(3):
        assert torch.equal(sampler().draws, resumed().draws)


@pytest.mark.parametrize("context", [(), (torch.ones(10, 1),)])
def test_entries_are_separate_tensors_whose_shapes_never_change(context):
    model = nn.ModuleDict({"sampler": make()})
    before = model.state_dict()
    train(model["sampler"], 2, *context)
    after = model.state_dict()
    assert {k: (v.shape, v.dtype) for k, v in before.items()} == {
        k: (v.shape, v.dtype) for k, v in after.items()
    }
    assert all(tensor.is_contiguous() for tensor in after.values())
    assert len({tensor.untyped_storage().data_ptr() for tensor in after.values()}) == len(after)


def test_a_moving_average_of_state_dicts_loads_and_samples():
    sampler, averaged = make(256, seed=2**62 + 12345), make(256)
    average = copy.deepcopy(sampler.state_dict())
    for _ in range(5):
        train(sampler, 1)
        average = {k: 0.9 * average[k] + 0.1 * v for k, v in sampler.state_dict().items()}
    averaged.load_state_dict(average)
    assert averaged._memory.seed == sampler._memory.seed
    for _ in range(60):
        chains = averaged()
    assert chains.draws.shape == (256, 5, 2)
    assert chains.draws.std().item() == pytest.approx(1, abs=0.2)


def test_a_checkpoint_from_a_given_scale_opens_in_a_sampler_that_adapts_and_back():
    given, adaptive = make(proposal=dmh.RandomWalk(1.0)), make()
    last = given().draws[:, -1]
    adaptive.load_state_dict(given.state_dict())
    chains = adaptive()
    assert torch.equal(chains._run.tape.states[:, 0], last)
    given.load_state_dict(adaptive.state_dict())
    assert torch.equal(given()._run.tape.states[:, 0], chains.draws[:, -1])


def changed(state, **entries):
    state = {**state, **{f"_chains_{key}": value for key, value in entries.items()}}
    return {key: value for key, value in state.items() if value is not None}


def format_1(**entries):
    state = stored(1)["state_dict"]
    return {**state, "_extra_state": {**state["_extra_state"], **entries}}


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (changed(make(2).state_dict(), format=torch.tensor(3.0)), "format 3.*Upgrade"),
        (changed(make(2).state_dict(), format=None), "no format version"),
        (changed(make(2).state_dict(), states=torch.zeros(2, 3)), "damaged: states"),
        (changed(make(2).state_dict(), tril=None), "lacks tril"),
        (make(8).state_dict(), "chains 8, but this Sampler has 2"),
        (make(2, proposal=dmh.HMC()).state_dict(), "proposal HMC"),
        (format_1(shapes=[[3]]), r"shapes \[\[3\]\]"),
        (format_1(states=torch.zeros(2, 3)), "damaged"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_nothing_is_lost(state, message):
    sampler = make(2)
    train(sampler, 2)
    twin = copy.deepcopy(sampler)
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(state)
    assert torch.equal(sampler().draws, twin().draws)
