"""Every example in the README, the docs and the docstrings runs, and prints what it says."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxperm

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = {page: page.read_text(encoding="utf-8") for page in PAGES}
EXAMPLES = {page: "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)) for page, text in TEXT.items()}


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLES[page]], ids=lambda page: page.name)
def test_a_pages_examples_print_their_comments(page, capsys):
    if "import numpyro" in EXAMPLES[page]:
        pytest.importorskip("numpyro")
    promotion = "standard" if "optax.adam" in EXAMPLES[page] else "strict"  # Adam itself fails the strict rules
    with jax.numpy_dtype_promotion(promotion):
        exec(compile(EXAMPLES[page], page.name, "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", EXAMPLES[page], re.MULTILINE)


@pytest.mark.parametrize("name", jaxperm.__all__)
def test_a_public_name_is_documented_and_its_examples_hold(name):
    assert re.search(rf"`{name}\b", TEXT[ROOT / "docs" / "api.md"])
    assert re.search(rf":: jaxperm\.{name}\b", TEXT[ROOT / "docs" / "reference.md"])
    for test in doctest.DocTestFinder().find(getattr(jaxperm, name), module=False, globs={}):
        assert not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXT[page]):
        target = (page.parent / path).resolve() if path else page
        assert target.exists()
        if anchor:
            assert re.search(
                rf"^#+ {anchor.replace('-', '[- ]')}$", TEXT[target.resolve()], re.MULTILINE | re.IGNORECASE
            )


def run_command(folder, *arguments):
    command = [sys.executable, "-m", "jaxperm", "--count", "4", "--size", "8", *arguments]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_the_command_shows_permanents_outside_the_checkout(tmp_path, quick_compiler):
    output = run_command(tmp_path)
    rows = re.findall(r"^\w+ +(\S+) +(\S+) \+- (\S+) +(\S+)$", output, re.MULTILINE)
    assert len(rows) == 2
    for bethe, sampled, error, exact in (map(float, row) for row in rows):
        assert exact - 2.78 < bethe <= exact and abs(sampled - exact) < 4 * error + 0.002
    assert re.search(r"^dense +[\d.]+ ms +[\d.]+ ms +0$", output, re.MULTILINE)  # the plain version agrees


def test_the_command_races_the_losses_and_the_layer(tmp_path, quick_compiler):
    assert len(re.findall(r"[\d.]+ s +[\d.]+ ms", run_command(tmp_path, "--races"))) == 10
