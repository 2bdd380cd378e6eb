"""Fast, batched, differentiable permanents of non-negative matrices."""

from jaxperm._api.gram import gram, nearest_psd
from jaxperm._api.kernel import log_kernel
from jaxperm._api.layers import LogMarginals, log_marginals, marginals, soft_assignment
from jaxperm._api.losses import matching_loss, optimal_assignment, set_loss
from jaxperm._api.matching import Matching, TopK
from jaxperm._api.solve import Solution, log_permanent, log_permanent_exact, solve
from jaxperm._estimators.bounds import Bounds, log_permanent_bounds
from jaxperm._estimators.corrected import Corrected, log_permanent_corrected
from jaxperm._estimators.estimate.api import Estimate, estimate
from jaxperm._estimators.sampled import Sampled, log_permanent_sampled
from jaxperm._pickles import name_publicly as _name_publicly
from jaxperm._pickles import register_moved_classes as _register_moved_classes
from jaxperm._problem.diagnostics import ConvergenceWarning
from jaxperm._problem.sparse import Sparse
from jaxperm._runtime.export import register_tuples as _register_tuples

_register_tuples(
    {
        "jaxperm.Bounds": Bounds,
        "jaxperm.Corrected": Corrected,
        "jaxperm.Estimate": Estimate,
        "jaxperm.LogMarginals": LogMarginals,
        "jaxperm.Sampled": Sampled,
        "jaxperm.Solution": Solution,
        "jaxperm.TopK": TopK,
    }
)

__version__ = "0.4.0"

__all__ = [
    "Bounds",
    "ConvergenceWarning",
    "Corrected",
    "Estimate",
    "LogMarginals",
    "Matching",
    "Sampled",
    "Solution",
    "Sparse",
    "TopK",
    "estimate",
    "gram",
    "log_kernel",
    "log_marginals",
    "log_permanent",
    "log_permanent_bounds",
    "log_permanent_corrected",
    "log_permanent_exact",
    "log_permanent_sampled",
    "marginals",
    "matching_loss",
    "nearest_psd",
    "optimal_assignment",
    "set_loss",
    "soft_assignment",
    "solve",
]

_name_publicly(globals()[name] for name in __all__)
_register_moved_classes()
