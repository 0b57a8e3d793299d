import os
import signal
import sys
import zlib

import pyro
import pytest
import torch
from hypothesis import settings

from torchdmh import _kernels
from torchdmh._graph import compile as compiler
from torchdmh._kernels import native, twin

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("one_in")
        if mark and zlib.crc32(item.name.encode()) % mark.args[0]:
            item.add_marker(pytest.mark.study)


@pytest.fixture(autouse=True)
def global_state():
    """Each test starts from the same state, whatever ran before it and however it was started."""
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    # A shell starts a background job with Ctrl-C ignored.
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.manual_seed(0)
    # This sets torch's flag too, which the first use of torch.compile clears.
    pyro.enable_validation(True)
    yield
    signal.signal(signal.SIGINT, interrupt)
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)
    torch.set_grad_enabled(True)
    pyro.clear_param_store()
    compiler._variants.clear()
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def use_backend(monkeypatch):
    """Switches the kernels to "native", "twin", or the CUDA per-thread code run on the host."""

    def use(name):
        if name == "cuda-on-host":
            if not native.library_path("cuda").exists():
                pytest.skip("built without nvcc")
            bind = native.Library(native.library_path("cuda"), lambda: -1).bind
        else:
            bind = twin.bind if name == "twin" else native.load("cpu").bind
        monkeypatch.setattr(_kernels, "_backend", lambda device_type: bind)

    return use
