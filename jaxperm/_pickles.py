"""A pickle names a class or function by its module. These are the modules of earlier releases, for their pickles."""

import importlib
import sys
from types import ModuleType

# For each released module that has moved: where its names are now. A renamed one is given as "module:name".
_MOVED = {
    "_bethe.api": {"Solution": "_api.solve", "log_permanent": "_api.solve", "solve": "_api.solve"},
    "_input.arguments": {"Arguments": "_problem.arguments"},
    "_input.options": {"ConvergenceWarning": "_problem.diagnostics"},
    "_input.problem": {"Pattern": "_problem.problem"},
    "_input.sparse": {"Listing": "_problem.sparse", "Sparse": "_problem.sparse"},
    "_learning.gram": {"gram": "_api.gram", "nearest_psd": "_api.gram"},
    "_learning.kernel": {"log_kernel": "_api.kernel"},
    "_learning.layers": {"LogMarginals": "_api.layers", "log_marginals": "_api.layers", "marginals": "_api.layers"},
    "_learning.losses": {"matching_loss": "_api.losses", "set_loss": "_api.losses"},
    "_learning.matching": {"Matching": "_api.matching", "TopK": "_api.matching"},
    "_learning.methods": {"Method": "_solvers.choice:StoredChoice"},
    "_estimators.exact.api": {"log_permanent_exact": "_api.solve"},
}


def register_moved_modules() -> None:
    for old_path, names in _MOVED.items():
        module = ModuleType(f"jaxperm.{old_path}")
        for name, place in names.items():
            new_path, _, new_name = place.partition(":")
            setattr(module, name, getattr(importlib.import_module(f"jaxperm.{new_path}"), new_name or name))
        package = ModuleType(module.__name__.rpartition(".")[0])
        sys.modules.setdefault(package.__name__, package)
        sys.modules[module.__name__] = module
