"""The reference site: `sphinx-build -W docs build/site`, after `pip install ".[docs]"`."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

import jaxperm

project = html_title = "jaxperm"
author = ""
release = jaxperm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "sphinx_book_theme"
html_show_copyright = False
html_theme_options = {"home_page_in_toc": True, "show_toc_level": 2}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs
nb_merge_streams = True

default_role = "code"
autodoc_type_aliases = {name: name for name in ("AnyArray", "ArrayLike", "MatrixLike", "SciPyMatrix", "Subkernel")}
python_use_unqualified_type_names = True
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False

DOCS = Path(__file__).parent


def _link_to_copied_notebooks(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def setup(app: Sphinx) -> None:
    """Sphinx reads only what lies under docs/."""
    shutil.copytree(DOCS.parent / "notebooks", DOCS / "notebooks", dirs_exist_ok=True)
    app.connect("source-read", _link_to_copied_notebooks)
