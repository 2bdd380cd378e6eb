"""Each benchmark runs in its quick mode, and writes into the docs. Nothing here asserts a speed."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    "paper": "paper.md",
    "pen_digits": "performance.md",
    "scaling": "performance.md",
    "peers": "performance.md",
    "kernel": "performance.md",
    "methods": "which-method.md",
    "reliability": "which-method.md",
    "training": "performance.md",
    "sparse": "performance.md",
    "calibration": "which-method.md",
    "association": "which-method.md",
    "coverage": "which-method.md",
    "stress": "numerics.md",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_quick_mode_rewrites_tables_and_nothing_else(name, tmp_path):
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", "--quick", "--docs", docs], cwd=ROOT, check=True)
    before, after = ((folder / PAGES[name]).read_text(encoding="utf-8") for folder in (ROOT / "docs", docs))
    generated = re.compile(r"<!-- (.+?) -->.*?<!-- /\1 -->", re.DOTALL)
    assert before != after and generated.sub("", before) == generated.sub("", after)
    assert not re.search(r"\bnan\b", after)
