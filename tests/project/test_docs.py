"""Runs the code in the README, the manual and the notebooks."""

import re
import runpy
from pathlib import Path

import nbclient
import nbformat
import pytest
import torch

import torchdmh

from ..helpers import studies_but

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
name = lambda path: path.name


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=name)
@pytest.mark.one_in(4)
def test_a_page_s_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code_of(page))
    torch.manual_seed(0)
    runpy.run_path("page.py")
    # Each print is one line, and "# about 1.5" after it is a claim about its first number.
    claims = re.findall(r"^print\(.*?(?:# about (-?[\d.]+).*)?$", code_of(page), re.M)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(claims) > 0
    for line, claim in zip(lines, claims, strict=True):
        if claim:
            assert float(re.search(r"-?\d+\.?\d*", line)[0]) == pytest.approx(float(claim), rel=0.1)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    for module in (torchdmh, torchdmh.proposals, torchdmh.pyro, torchdmh.plot):
        assert [name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}\b", text)] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_saved_clean(path):
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert "widgets" not in notebook.metadata
    assert not any(re.search(r"(dmh|chains|report)\._|import _", cell.source) for cell in cells)


@pytest.mark.slow
@pytest.mark.parametrize("path", studies_but(NOTEBOOKS, NOTEBOOKS[0]), ids=name)
@pytest.mark.study
def test_a_notebook_runs_small(path, monkeypatch):
    notebook = nbformat.read(path, 4)
    monkeypatch.setenv("TORCHDMH_QUICK", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND")
    outputs = [
        output for cell in nbclient.execute(notebook).cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in output.get("data", {}) for output in outputs)
