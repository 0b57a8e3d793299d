import pytest
import torch


@pytest.fixture(autouse=True)
def float64(global_state):
    torch.set_default_dtype(torch.float64)
