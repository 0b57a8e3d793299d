"""Stored results open whole, whichever version wrote them."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch

import torchdmh as dmh
from torchdmh._storage.versions import FORMAT

from . import examples
from .examples import EXAMPLES, answers, load

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::torchdmh.SamplingWarning")


def stored(name, version=1):
    return load(HERE / f"format_{version}" / f"{name}.pt.gz")


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8, equal_nan=True)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", EXAMPLES)
def test_it_gives_the_answers_that_it_gave(name, version):
    result, expected = stored(name, version)
    assert_same(answers(*result), expected)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.one_in(4)
def test_it_is_saved_again_with_public_names_alone(name):
    result, expected = stored(name)
    data = pickle.dumps(result, protocol=2)
    names = {x for code, x, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert [x for x in names if x.startswith("torchdmh") and ("._" in x or " _" in x)] == []
    assert_same(answers(*pickle.loads(data)), expected)


@pytest.mark.parametrize("name", ["jump", "mixed", "pyro_centred"])
def test_a_stored_proposal_samples_again(name):
    (chains, _), _ = stored(name)
    again = pickle.loads(pickle.dumps(chains.proposal))
    assert type(again) is type(chains.proposal) and repr(again) == repr(chains.proposal)
    assert vars(again).keys() == vars(chains.proposal).keys()


@pytest.mark.slow
def test_a_new_process_needs_no_import_first():
    files = [str(HERE / "format_1" / f"{name}.pt.gz") for name in ("sampler", "report")]
    code = f"import gzip, torch\nfor x in {files}: torch.load(gzip.open(x), weights_only=False)"
    subprocess.run([sys.executable, "-c", code], cwd=HERE.parents[1], check=True)


@pytest.mark.parametrize("name", ["walk", "annealed", "report", "sampler"])
def test_a_newer_format_is_refused(name, monkeypatch):
    result, _ = stored(name)
    with monkeypatch.context() as patch:
        patch.setattr("torchdmh._storage.pickles.FORMAT", FORMAT + 1)
        data = pickle.dumps(result)
    with pytest.raises(ValueError, match=f"has format {FORMAT + 1}.*Upgrade torchdmh"):
        pickle.loads(data)


@pytest.mark.parametrize("name", ["walk", "annealed", "report"])
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_an_attribute_of_the_user_s_stays(name, clone):
    (result, _), _ = stored(name)
    result.note = "mine"
    assert clone(result).note == "mine"


@pytest.mark.parametrize("used_first", [False, True])
def test_a_parameter_that_is_stepped_after_loading_is_noticed(used_first):
    (chains, theta), _ = stored("walk")
    if used_first:
        chains.gradient(None, theta)
    theta.data += 1e-7 if used_first else 0.01
    with pytest.raises(RuntimeError, match="no longer gives"):
        chains.gradient(None, theta)


def with_a_parameter():
    pyro.sample("x", pyro.distributions.Normal(pyro.param("mean", torch.tensor(3.0)), 1.0))


def test_a_model_may_make_a_parameter():
    chains, file = dmh.pyro.sample(with_a_parameter, **examples.PYRO), io.BytesIO()
    torch.save(chains, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_same(loaded.expectation(), chains.expectation())


def test_a_module_may_hold_chains_of_itself():
    target = examples.Target()
    target.chains = dmh.sample(target, examples.zeros(8, 2), 20, warmup=20, seed=0)
    for root in (target, target.chains):
        loaded = pickle.loads(pickle.dumps((root, target)))[1]
        assert_same(answers(loaded.chains, loaded.theta), answers(target.chains, target.theta))
