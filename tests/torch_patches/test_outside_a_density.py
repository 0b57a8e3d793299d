"""Importing and using torchdmh changes nothing for other code."""

import functools
import inspect
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import Distribution, Exponential, Normal, constraints

import torchdmh as dmh
from torchdmh._torch.patching import unpatched

from ..helpers import parameter, zeros

WALK = {"proposal": dmh.RandomWalk(2.0), "warmup": 20, "seed": 0}


class Decay:
    def __call__(self, value):
        return -value


DESCRIPTORS = {
    "static": staticmethod(lambda value: -value),
    "class": classmethod(lambda cls, value: -value),
    "partial": functools.partialmethod(lambda self, value, rate: -rate * value, rate=1),
    "dispatching": functools.singledispatchmethod(lambda self, value: -value),
    "object": Decay(),
}


@pytest.mark.parametrize("name", DESCRIPTORS)
def test_a_log_prob_that_is_no_plain_method(name):
    given = DESCRIPTORS[name]
    members = {"log_prob": given, "support": constraints.positive, "arg_constraints": {}}
    family = type("Own", (Distribution,), members)
    own = family()
    assert own.log_prob(torch.tensor(-2.0)) == 2
    assert isinstance(inspect.getattr_static(family, "log_prob"), type(given))
    assert dmh.sample(lambda x: own.log_prob(x), zeros(8) + 1, 20, **WALK).draws.min() > 0
    assert own.log_prob(torch.tensor(-2.0)) == 2


@pytest.mark.parametrize("method", [Normal.log_prob, Normal.entropy, Distribution.__init__])
def test_a_patched_method_looks_and_pickles_as_it_did(method):
    assert unpatched(method) is not method
    for look in (inspect.signature, inspect.getfullargspec, lambda x: x.__doc__, inspect.getsource):
        assert look(method) == look(unpatched(method))
    assert pickle.loads(pickle.dumps(method)) is method


def test_a_distribution_that_a_density_made_is_pickled_without_us():
    made = []
    dmh.sample(lambda x: made.append(Exponential(1.0)) or -(x**2), zeros(4), 2, **WALK)
    assert b"torchdmh" not in pickle.dumps(made[-1])
    with pytest.raises(ValueError, match="Expected value"):
        pickle.loads(pickle.dumps(made[-1])).log_prob(torch.tensor(-1.0))


AGAIN = """
import importlib, sys, torch, torchdmh
early = torch.distributions.Exponential(1.0).log_prob
for _ in range(2):
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "torchdmh":
            {how}
    import torchdmh
assert not hasattr(torch.distributions.Normal.log_prob.__wrapped__, "__wrapped__")
log_prob = lambda x: torch.distributions.Exponential(1.0).log_prob(x)
assert early(torch.tensor(1.0)) == log_prob(torch.tensor(1.0)) == -1
assert torchdmh.sample(log_prob, torch.ones(8), 20, warmup=20, seed=0).draws.min() >= 0
assert "torch._dynamo" not in sys.modules
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", ["importlib.reload(module)", "del sys.modules[name]"])
@pytest.mark.study
def test_the_package_may_be_loaded_again(how):
    subprocess.run([sys.executable, "-c", AGAIN.format(how=how)], check=True)


def compiles():
    graphs = []
    torch.compiler.reset()
    function = lambda x: Normal(x, 1.0, validate_args=False).log_prob(x.sin())
    torch.compile(function, backend=lambda x, _: graphs.append(x) or x, fullgraph=True)(zeros(2))
    return len(graphs) == 1


@pytest.mark.slow
def test_the_user_s_compiler_works_beside_and_after_threads_that_take_gradients():
    inside, done = threading.Event(), threading.Event()

    def job(waits):
        theta = parameter(0.0)

        def log_prob(x):
            time.sleep(0.001)
            if waits and torch._C._len_torch_dispatch_stack():
                inside.set()
                done.wait(60)
            return -0.5 * (x - theta) ** 2

        return dmh.sample(log_prob, zeros(64), 50, **WALK).gradient(None, theta, control=1).value

    assert compiles()
    with ThreadPoolExecutor(3) as pool:
        running = pool.map(job, (True, False, False))
        assert inside.wait(60) and compiles()
        done.set()
        torch.testing.assert_close(torch.stack(list(running)), zeros(3) + 1)
    assert compiles()


@pytest.mark.slow
@pytest.mark.study
def test_our_own_compiling_leaves_validation_on():
    code = """
import torch, torchdmh
torchdmh.sample(lambda x: -x**2, torch.zeros(8), 5, warmup=0, compile=True)
torchdmh.sample(lambda x: -x**2, torch.zeros(8), 5, warmup=0)
assert torch.distributions.Distribution._validate_args
"""
    subprocess.run([sys.executable, "-c", code], check=True)
