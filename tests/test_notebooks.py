"""The notebooks run outside the checkout, and are committed clean."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.slow
@each_notebook
def test_it_runs_and_plots_without_warnings(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs(notebook))


@each_notebook
def test_it_is_stored_with_small_outputs_and_no_paths(path):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert not any(re.search(r"/\w+/\w+", output.get("text", "")) for output in outputs(notebook))
    assert "jax.devices()" in "".join(cell.source for cell in notebook.cells)
    assert path.stat().st_size < 300_000
