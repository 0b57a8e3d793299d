#!/usr/bin/env bash
# Runs the native tests under the address and undefined-behaviour sanitizers. Needs GCC on Linux.
# Usage, from the repository's root: scripts/sanitize.sh PYTHON
set -euo pipefail
python=$(realpath --no-symlinks "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r torchdmh tests setup.cfg "$work"
g++ -std=c++17 -O1 -g -ffp-contract=off -fopenmp -shared -fPIC \
    -fsanitize=address,undefined -fno-sanitize-recover=all \
    csrc/cpu.cpp -o "$work/torchdmh/_kernels/libdmh_cpu.so"
cd "$work"
# Python itself leaks by design. libstdc++ comes early so that torch's exceptions can be intercepted.
ASAN_OPTIONS=detect_leaks=0 \
    LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" \
    "$python" -m pytest -q --capture=sys tests/kernels tests/graph/test_scalar.py \
    tests/estimators/test_autograd.py tests/warmup/test_warmup.py -k 'not unbiased and not learns'
