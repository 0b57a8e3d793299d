"""Runs the named benchmarks, or all of them, and prints Markdown tables."""

from __future__ import annotations

import argparse
import importlib
import os
import platform

import torch

NAMES = (
    "against_blackjax",
    "against_numpyro",
    "against_pyro",
    "influence",
    "training",
    "control",
    "edges",
    "annealing",
    "estimators",
    "proposals",
    "pruning",
    "kernel",
    "overheads",
    "scaling",
    "posteriors",
    "warm_up",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark named {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()
