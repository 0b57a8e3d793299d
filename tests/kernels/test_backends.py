"""The native kernels against their twin, through whole runs.

The CUDA code is compiled but has never been run on a GPU. Its per-thread code runs on the host.
"""

import shutil

import pytest
import torch

import torchdmh as dmh
from torchdmh import _kernels
from torchdmh._graph.cost import Cost
from torchdmh._kernels import native, trial
from torchdmh._kernels.records import Noise

from ..helpers import F64, parameter, randn


def walk(dim):
    return dmh.RandomWalk(scale_tril=(torch.eye(dim) + 0.1 * randn(dim, dim).tril(-1)) / dim**0.5)


CASES = {
    "scalar": (randn(6, 1), dmh.RandomWalk(2.0), {}),
    "diagonal": (randn(6, 3), dmh.RandomWalk([1.0, 2.0, 0.5]), {"speculate": 5}),
    "dense 9": (randn(3, 9), walk(9), {}),
    "dense 17": (randn(2, 17), walk(17), {"horizon": "finite"}),
    "float32": (randn(6, 3, dtype=torch.float32), walk(3), {}),
    "finite": (randn(6, 2), walk(2), {"horizon": "finite", "warmup": 5}),
    "MALA": (randn(6, 3), dmh.MALA(1.0), {}),
    **{
        f"MALA {dim}": (randn(4, dim), dmh.MALA(2.0, scale_tril=walk(dim).scale_tril), {})
        for dim in (3, 9, 17)
    },
    "MALA float32": (randn(6, 3, dtype=torch.float32), dmh.MALA(1.0), {}),
    "MALA thinned": (randn(6, 3), dmh.MALA(1.0), {"thin": 2}),
    "HMC": (randn(6, 3), dmh.HMC(0.8), {}),
    "thinned": (randn(6, 3), walk(3), {"thin": 2}),
    **{
        str(dtype): (torch.ones(6, 3, dtype=dtype), dmh.SingleSite([0, 1]), {})
        for dtype in (torch.bool, torch.int16, torch.int32, torch.int64)
    },
}


def results(case, lag=0, steps=40, repeat=1, device="cpu"):
    init, proposal, options = CASES[case]
    theta = parameter(0.3)

    def log_prob(x):
        x = x.double()
        return torch.where(x[:, 0] > -2, -0.5 * ((x - theta.to(device)) ** 2).sum(1), torch.nan)

    init = init.repeat(repeat, 1).to(device)
    init = init.clamp(min=-1) if init.is_floating_point() else init
    chains = dmh.sample(
        log_prob, init, steps, proposal=proposal, seed=3, **{"warmup": 0, **options}
    )
    mean = chains.expectation(lambda *x: x[0].double() * (1 + x[-1].double()), lag=lag, keep=0.7)
    mean.sum().backward()
    return [
        x.cpu()
        for x in (chains.draws, chains._run.tape.outcome, chains._run.meeting_times, theta.grad)
    ]


@pytest.mark.parametrize(
    ("case", "lag"),
    [*((case, 0) for case in CASES), ("diagonal", 2), ("finite", 1), ("torch.bool", 3)],
)
@pytest.mark.parametrize("backend", ["twin", "cuda-on-host"])
def test_agrees_with_the_cpu_kernel(use_backend, backend, case, lag):
    use_backend("native")
    expected = results(case, lag)
    use_backend(backend)
    tolerance = 0 if backend == "cuda-on-host" else 1e-4 if "float32" in case else 1e-9
    for ours, theirs in zip(results(case, lag), expected, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("case", ["dense 9", "MALA 9", "float32", "torch.int16"])
def test_threads_and_pool_width_change_nothing(monkeypatch, case):
    monkeypatch.setattr("torchdmh._graph.cost._WORTH_SHARING", 0)
    threads, outcomes = torch.get_num_threads(), []
    try:
        for count, rows in ((1, 4096), (2, 4096), (3, 37)):
            torch.set_num_threads(count)
            monkeypatch.setattr(Cost, "pool_rows", rows)
            outcomes.append(results(case, steps=20, repeat=80))
    finally:
        torch.set_num_threads(threads)
    for other in outcomes[1:]:
        torch.testing.assert_close(other[:-1], outcomes[0][:-1], rtol=0, atol=0)
        # The last sum is torch's own, whose order follows its thread count.
        torch.testing.assert_close(other[-1], outcomes[0][-1], rtol=1e-13, atol=0)


@pytest.mark.parametrize("case", ["MALA", "MALA 9", "MALA 17", "MALA thinned"])
def test_the_kernels_mala_is_the_one_that_its_methods_describe(monkeypatch, case):
    expected = results(case)
    monkeypatch.setattr("torchdmh.proposals._fused._is_plain", lambda *_: False)
    torch.testing.assert_close(results(case), expected, rtol=1e-9, atol=1e-9)


def test_the_native_kernel_is_the_default():
    assert _kernels.is_native(torch.device("cpu"))


@pytest.mark.skipif(shutil.which("nvcc") is None, reason="no nvcc")
def test_the_cuda_library_is_built_where_nvcc_is():
    assert native.library_path("cuda").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="the launch would work")
@pytest.mark.skipif(not native.library_path("cuda").exists(), reason="built without nvcc")
def test_a_cuda_library_that_cannot_launch_gives_way_to_the_twin_after_one_warning():
    _kernels._backend.cache_clear()
    with pytest.warns(dmh.PerformanceWarning, match="CUDA kernel is not available") as caught:
        assert not any(_kernels.is_native(torch.device("cuda")) for _ in range(2))
    assert len(caught) == 1


def test_the_trial_launch_passes_a_right_library_and_no_other():
    right, cpu = native.load("cpu").bind, torch.device("cpu")
    trial.check_against_twin(right, cpu)
    silent = lambda record: right(record) if isinstance(record, Noise) else lambda: None
    with pytest.raises(RuntimeError, match="disagreed"):
        trial.check_against_twin(silent, cpu)


def test_without_a_library_the_twin_runs_after_one_warning(monkeypatch, tmp_path):
    expected = results("scalar")[-1]
    monkeypatch.setattr(native, "library_path", lambda device_type: tmp_path / "missing.so")
    _kernels._backend.cache_clear()
    try:
        with pytest.warns(dmh.PerformanceWarning, match="C\\+\\+17 compiler") as caught:
            torch.testing.assert_close(results("scalar")[-1], expected)
            assert not _kernels.is_native(torch.device("cuda"))
    finally:
        _kernels._backend.cache_clear()
    assert len(caught) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("case", CASES)
def test_the_gpu_agrees_with_the_cpu(case):
    with torch.cuda.stream(torch.cuda.Stream()):
        on_gpu = results(case, device="cuda")
    for ours, theirs in zip(on_gpu, results(case), strict=True):
        torch.testing.assert_close(ours.to(F64), theirs.to(F64), rtol=1e-4, atol=1e-4)
