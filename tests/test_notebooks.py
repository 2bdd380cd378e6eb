"""The notebooks run outside the checkout, and are committed clean."""

import importlib.util
import re
import subprocess
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# These notebooks train for minutes. The test runs all their code, on fewer steps.
SHORTER_TRAINING = {
    "3_keypoint_matching": "STAGES, STEPS = 2, 10",
    "6_label_counts": "EPOCHS = 4",
    "7_set_prediction": "STEPS = 100",
}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def override(notebook, assignment):
    """Insert `assignment` after the line that first gives its names their values."""
    names, _ = assignment.split(" = ")
    definition = re.compile(rf"^{names}\b.* = .*$", re.MULTILINE)
    (cell,) = (cell for cell in notebook.cells if definition.search(cell.source))
    cell.source = definition.sub(rf"\g<0>\n{assignment}", cell.source)


@pytest.mark.slow
@each_notebook
def test_it_runs_and_plots_without_warnings(path, tmp_path):
    notebook = nbformat.read(path, 4)
    if path.stem in SHORTER_TRAINING:
        override(notebook, SHORTER_TRAINING[path.stem])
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


@each_notebook
@pytest.mark.parametrize(
    "beside", ["jaxperm-1-py3-none-any.whl", "jaxperm/jaxperm/__init__.py", "../jaxperm/__init__.py", None]
)
def test_the_first_cell_installs_what_lies_beside_it(path, beside, tmp_path, monkeypatch):
    commands, find_spec, folder = [], importlib.util.find_spec, tmp_path / "notebooks"
    folder.mkdir()
    monkeypatch.chdir(folder)
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "jaxperm" else find_spec(name))
    cell = nbformat.read(path, 4).cells[0].source
    if beside is None:
        with pytest.raises(RuntimeError, match="wheel or clone beside this notebook"):
            exec(cell, {})
        return
    file = (folder / beside).resolve()
    file.parent.mkdir(parents=True, exist_ok=True)
    file.touch()
    exec(cell, {})
    assert str(file if file.suffix == ".whl" else file.parent.parent) in commands[0]
    assert list(settings) == ["jax_compilation_cache_dir"]
