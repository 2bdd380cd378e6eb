"""Each benchmark runs in its quick mode, and those with a table in the docs write it. Nothing here asserts a speed."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    "paper": "paper.md",
    "training": "performance.md",
    "layers": "layers.md",
    "losses": "losses.md",
    "router": "performance.md",
    "sparse": "performance.md",
    "calibration": "which-method.md",
    "methods": "which-method.md",
    "reliability": "error-bars.md",
    "coverage": "error-bars.md",
    "stress": "numerics.md",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["association", "kernel", "peers", "pen_digits", "scaling"])
def test_quick_mode_prints_a_table(name):
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick"]
    output = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    assert "| --- |" in output and not re.search(r"\bnan\b", output)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_quick_mode_rewrites_tables_and_nothing_else(name, tmp_path):
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", "--quick", "--docs", docs], cwd=ROOT, check=True)
    before, after = ((folder / PAGES[name]).read_text(encoding="utf-8") for folder in (ROOT / "docs", docs))
    generated = re.compile(r"<!-- (.+?) -->.*?<!-- /\1 -->", re.DOTALL)
    assert before != after and generated.sub("", before) == generated.sub("", after)
    assert not re.search(r"\bnan\b", after)
