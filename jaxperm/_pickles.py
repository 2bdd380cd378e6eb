"""A pickle names a class by its module. New ones name only `jaxperm`, and older ones name the modules listed here."""

import importlib
import sys
from collections.abc import Iterable
from types import ModuleType

# For each released module: where the classes that have left it are now. A renamed one is given as "module:name".
_MOVED = {
    "_api.matching": {"StaticArguments": "_solvers.choice:StoredChoice"},
    "_bethe.api": {"Solution": "_api.solve"},
    "_input.arguments": {"Arguments": "_problem.arguments"},
    "_input.options": {"ConvergenceWarning": "_problem.diagnostics"},
    "_input.problem": {"Pattern": "_problem.problem"},
    "_input.sparse": {"Listing": "_problem.sparse", "Sparse": "_problem.sparse"},
    "_learning.layers": {"LogMarginals": "_api.layers"},
    "_learning.matching": {"Matching": "_api.matching", "TopK": "_api.matching"},
    "_learning.methods": {"Method": "_solvers.choice:StoredChoice"},
}


def name_publicly(exports: Iterable[object]) -> None:
    for export in exports:
        export.__module__ = "jaxperm"


def register_moved_classes() -> None:
    for old_path, names in _MOVED.items():
        module = _existing_or_empty(f"jaxperm.{old_path}")
        _existing_or_empty(module.__name__.rpartition(".")[0])
        for name, place in names.items():
            new_path, _, new_name = place.partition(":")
            setattr(module, name, getattr(importlib.import_module(f"jaxperm.{new_path}"), new_name or name))


def _existing_or_empty(path: str) -> ModuleType:
    return sys.modules.setdefault(path, ModuleType(path))
