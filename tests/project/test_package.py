import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchdmh
from torchdmh._kernels import native

PACKAGE = Path(torchdmh.__file__).parent
# A module may import from its own layer and from those before it.
LAYERS = [
    "_errors _table",
    "_kernels",
    "_target",
    "proposals",
    "_engine",
    "_estimators",
    "_annealing _diagnostics _checkpoint",
    "_chains",
    "_anneal _check_proposal _sample _sampler _tune",
    "plot",
    "pyro",
    "__init__",
    "examples",
]


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_imports_point_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert rank[name.split(".")[0]] <= rank[parts[0]], (path, name)


def test_importing_loads_no_extra():
    loaded = python("import sys, torchdmh; print(*sys.modules)").stdout.split()
    assert "torchdmh" in loaded
    assert not {"pyro", "matplotlib", "arviz", "xarray", "torch._inductor"} & set(loaded)


@pytest.mark.parametrize(
    ("module", "use", "extra"),
    [
        ("pyro", "dmh.pyro", "pyro"),
        ("matplotlib", "dmh.plot", "plot"),
        ("arviz", "dmh.sample(lambda x: -x**2, torch.zeros(4), 5).summary()", "arviz"),
    ],
)
def test_a_missing_extra_gives_its_install_command(module, use, extra):
    result = python(f"import sys, torch, torchdmh as dmh; sys.modules[{module!r}] = None; {use}")
    assert f'pip install "torchdmh[{extra}]"' in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="uses ldd")
def test_the_kernel_links_neither_torch_nor_python():
    linked = subprocess.run(
        ["ldd", native.library_path("cpu")], capture_output=True, text=True
    ).stdout
    names = [line.split()[0] for line in linked.splitlines()]
    assert "libc.so.6" in names
    assert not [name for name in names if name.startswith(("libtorch", "libc10", "libpython"))]
