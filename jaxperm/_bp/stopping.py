"""The stopping rule, for the fast path and the solver alike. To change it, change `_meets_rule`.

Its options are the fields of `Config`. No rule can make a matrix without a matching look solved: see `status_after`.
"""

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.config import Config
from jaxperm._bp.messages import Graph, Incoming
from jaxperm._problem.problem import present
from jaxperm._problem.status import CONVERGED, ITERATING, OUT_OF_SWEEPS


def status_after(graph: Graph, rows: Incoming, cols: Incoming, residual: Array, sweeps: Array, config: Config) -> Array:
    """`(batch,)` for a tile, given what the rows and then the columns received in its last sweep.

    The fast path does not look for forbidden pairs, so whatever the rule says, the residual must prove a matching.
    """
    has_converged = _meets_rule(graph, rows, cols, residual, config) & (residual <= present(config.conclusive_residual))
    status = jnp.where(sweeps >= config.max_iter, OUT_OF_SWEEPS, ITERATING)
    return jnp.where(has_converged, CONVERGED, status).astype(jnp.int32)


def _meets_rule(graph: Graph, rows: Incoming, cols: Incoming, residual: Array, config: Config) -> Array:
    """A rule on the beliefs themselves can take them from `messages.beliefs`, and reduce them by `graph.layout`.

    The rows' are half a sweep older than the columns'. Such a rule goes without two safeguards of the residual: that
    compares the complements of beliefs near 1, and is `MAX_RESIDUAL` after a sweep that was inaccurate.
    """
    return residual <= config.tol
