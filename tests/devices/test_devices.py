"""Runs `cases.py` in a process of its own, where it has a simulated accelerator."""

import subprocess
import sys
from pathlib import Path

import pytest

from ..helpers import study


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen",
    ["training", study("with_float64 and not training"), study("float32_only and not training")],
)
def test_on_a_simulated_accelerator(chosen):
    cases = Path(__file__).with_name("cases.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", cases, "-k", chosen]
    done = subprocess.run(command, capture_output=True, text=True, timeout=550)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
