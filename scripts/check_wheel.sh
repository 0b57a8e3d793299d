#!/usr/bin/env bash
# Builds a wheel from the sdist. Then, in new environments outside the checkout, runs the main job
# from that wheel and from a git URL, and the core tests under each version of torch.
# Usage, from the repository's root: scripts/check_wheel.sh PYTHON [TORCH_VERSION...]
set -euo pipefail
python=$(realpath --no-symlinks "$1")
shift
[ $# -gt 0 ] || set -- 2.13.0 2.14.1
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git clone --quiet "$root" "$work/clone"
"$python" -m build --outdir "$work/dist" "$work/clone" >"$work/build.log" 2>&1 ||
    { cat "$work/build.log"; exit 1; }
wheel=$(echo "$work"/dist/*.whl)
cp -r "$work/clone/tests" "$work/clone/docs" "$work/clone/setup.cfg" "$work"
cd "$work"

install() {
    rm -rf env
    "$python" -m venv env
    env/bin/pip install --quiet "$@"
}
demo() {
    env/bin/python -m torchdmh.examples.bodyfat --steps 200 2>demo.log | grep '^wrist' ||
        { cat demo.log; exit 1; }
}

echo "== git URL, torch $1"
install "torch==$1" "git+file://$root" pyro-ppl matplotlib arviz
demo
for version in "$@"; do
    echo "== $(basename "$wheel"), torch $version"
    install "torch==$version" "$wheel[all]" pytest pytest-timeout pytest-xdist hypothesis scipy
    demo
    env/bin/python -m pytest -q -n 2 -m 'not slow and not study' --ignore tests/project
done
