import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def float64_and_an_empty_store():
    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    yield
    torch.set_default_dtype(torch.float32)
