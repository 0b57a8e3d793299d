import os

import pytest
import torch
from hypothesis import settings

from torchdmh import _kernels
from torchdmh._kernels import native, twin

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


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
