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
    "_torch",
    "_precision",
    "_kernels _graph",
    "_target",
    "proposals",
    "_engine",
    "_diagnostics",
    "_warmup",
    "_run",
    "_estimators",
    "_annealing _reweight _summary",
    "_storage",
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
                    # This one is loaded only with the extra.
                    own = "pyro" if parts == ("_storage", "pyro") else parts[0]
                    assert rank[name.split(".")[0]] <= rank[own], (path, name)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def trespasses(source, ours):
    """Private names that the package does not define, and changes to what it imported."""
    tree, foreign = ast.parse(source), set()
    for node in ast.walk(tree):
        if isinstance(node, (ast.Import, ast.ImportFrom)) and not getattr(node, "level", 0):
            for alias in node.names:
                path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                if path.startswith(("torch.", "pyro.")) or path in ("torch", "pyro"):
                    foreign.add(alias.asname or alias.name.split(".")[0])
                    yield from filter(is_private, path.split("."))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            is_theirs = ast.unparse(node).split(".")[0] in foreign
            if is_private(node.attr) and (is_theirs or node.attr not in ours):
                yield node.attr
            elif is_theirs and not isinstance(node.ctx, ast.Load):
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
            owner, name = node.args[:2]
            name = getattr(name, "value", "")
            patches = node.func.id == "setattr" and ast.unparse(owner).split(".")[0] in foreign
            if patches or (isinstance(name, str) and is_private(name) and name not in ours):
                yield ast.unparse(node)


def test_only_one_folder_patches_torch_or_uses_its_private_parts():
    sources = {x: x.read_text() for x in PACKAGE.rglob("*.py") if "_torch" not in x.parts[-2:]}
    # Those of named tuples and of sys, and the attributes of version 0.1's objects.
    ours = {"_replace", "_getframe", "_added", "_pools"}
    for node in (node for text in sources.values() for node in ast.walk(ast.parse(text))):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            ours.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            ours.add(getattr(node, "attr", None) or getattr(node, "id", None))
    assert {
        x.name: found for x, text in sources.items() if (found := [*trespasses(text, ours)])
    } == {}
    for line in ("torch._C", "x._version", "from torch._x import y", "torch.nn.Module.to = f"):
        assert [*trespasses(f"import torch\n{line}", ours)]


@pytest.mark.study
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
@pytest.mark.study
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
