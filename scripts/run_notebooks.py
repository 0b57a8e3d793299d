"""Runs the tutorials at full size and saves them with their outputs."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import nbclient
import nbformat

folder = Path(__file__).parents[1] / "notebooks"
for path in [Path(name) for name in sys.argv[1:]] or sorted(folder.glob("*.ipynb")):
    notebook, start = nbformat.read(path, 4), time.monotonic()
    nbclient.execute(notebook, record_timing=False, store_widget_state=False, coalesce_streams=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress bars go to standard error.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - start:.0f} s")
