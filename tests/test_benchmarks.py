"""Each benchmark runs in its quick mode, and those with a table in the docs write it. Nothing here asserts a speed."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxperm
from benchmarks import accelerator, annealing, public, scaling
from benchmarks.common import Timing, duration

ROOT = Path(__file__).parent.parent
PAGES = {
    "accelerator": "performance.md",
    "annealing": "losses.md",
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
    "sampled": "likelihood.md",
    "stress": "numerics.md",
}


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(1234, "1230 s"), (0.25, "250 ms"), (3.456e-6, "3.46 µs"), (7.1e-10, "0.71 ns"), (-1e-7, "lost in the noise")],
)
def test_durations(seconds, text):
    assert duration(seconds) == text


def test_compiling_takes_no_less_than_no_time():
    assert Timing(first=3.0, best=1.0).compiling == 2 and Timing(first=1.0, best=3.0).compiling == 0


def test_the_accelerators_check_calls_every_public_function():
    functions = [name for name in jaxperm.__all__ if name.islower() and callable(getattr(jaxperm, name))]
    assert functions and all(any(f"`{name}`" in title for title in public.CASES) for name in functions)


def test_a_failing_call_keeps_the_accelerators_table(monkeypatch, tmp_path):
    def broken(x):
        raise MemoryError

    stack = np.ones((2, 3, 3))
    races = {"first": (stack, broken, {"rival": jnp.sin}), "second": (stack, jnp.cos, {"rival": jnp.sin})}
    monkeypatch.setattr(accelerator, "races", lambda quick: races)
    monkeypatch.setattr(sys, "argv", ["accelerator", "--parts", "races", "--output", str(tmp_path / "tables.md")])
    with pytest.raises(SystemExit, match="True"):
        accelerator.main()
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert accelerator.ON_THE_CPU in text and "**failed:** MemoryError" in text and "| second |" in text


@pytest.mark.slow
def test_average_precision_counts_an_object_once():
    """In the order of their confidence, the slots find the first object, find it again, and find the second."""
    boxes = np.array([[[0.25, 0.25, 0.2, 0.2], [0.75, 0.75, 0.2, 0.2]]], np.float32)
    predicted = boxes[:, [0, 0, 1]]
    class_logits = np.array([[[3, 0], [2, 0], [1, 0]]], np.float32)
    features = np.concatenate([np.log(predicted / (1 - predicted)), class_logits], -1)
    images = annealing.Images(features, np.zeros((1, 2), int), boxes, np.ones((1, 2), bool))
    assert annealing.average_precision((jnp.eye(6), jnp.zeros((1, 1, 6))), images) == pytest.approx((1 + 2 / 3) / 2)


def test_more_sweeps_may_be_timed_as_quicker(monkeypatch):
    monkeypatch.setattr(scaling, "time_calls", lambda calls, rounds: {k: Timing(1.0, 1e-3 / k) for k in calls})
    assert scaling.growth([(8, 4)]).endswith("| 8 | 4 | lost in the noise | lost in the noise |")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["association", "kernel", "peers", "pen_digits", "scaling"])
def test_quick_mode_prints_a_table(name, quick_compiler):
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert "| --- |" in output and not re.search(r"\bnan\b", output)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_quick_mode_rewrites_tables_and_nothing_else(name, tmp_path, request):
    # The first two check results, so they keep XLA's optimiser. The third is slower without it.
    if name not in ("accelerator", "stress", "methods"):
        request.getfixturevalue("quick_compiler")
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", "--quick", "--docs", docs], cwd=ROOT, check=True)
    before, after = ((folder / PAGES[name]).read_text(encoding="utf-8") for folder in (ROOT / "docs", docs))
    generated = re.compile(r"<!-- (.+?) -->.*?<!-- /\1 -->", re.DOTALL)
    assert before != after and generated.sub("", before) == generated.sub("", after)
    assert not re.search(r"\bnan\b", after)
