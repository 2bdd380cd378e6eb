"""When a matrix stops, on the fast path and in the solver alike.

To add a stopping rule, change `terminate`. Its options are the fields of `Config`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.config import Config
from jaxperm._bp.shared.messages import Graph, Incoming
from jaxperm._problem.status import CONVERGED, ITERATING, OUT_OF_SWEEPS


class SweepState(NamedTuple):
    """A tile after its latest sweep, with the batch last. `messages.beliefs` gives its beliefs."""

    graph: Graph
    rows: Incoming  # what the rows received in that sweep
    cols: Incoming  # and then the columns
    residual: Array  # (batch,) of `residuals.py`
    sweeps: Array  # (batch,) how many have been done


def terminate(state: SweepState, config: Config) -> Array:
    """`(batch,)` the stopping rule. The fast path asks it after every sweep, and the solver after every eighth."""
    return state.residual <= config.tol


def conclusive_residual(shape: tuple[int, ...]) -> float:
    """A residual that proves a matching to exist: without any, some row disagrees by 1/n or more."""
    return 0.5 / max(*shape, 1)


def status_after(state: SweepState, config: Config, has_matching: bool = False) -> Array:
    """`(batch,)`. A value can stand still while the beliefs are far off, so no rule may stop at a large residual.

    Unless the caller has made sure that a matching exists, the residual must also be small enough to prove it.
    """
    largest_residual: Array | float = conclusive_residual(state.graph.layout.shape)
    if has_matching:
        largest_residual = jnp.maximum(largest_residual, config.tol)
    has_converged = terminate(state, config) & (state.residual <= largest_residual)
    status = jnp.where(state.sweeps >= config.max_iter, OUT_OF_SWEEPS, ITERATING)
    return jnp.where(has_converged, CONVERGED, status).astype(jnp.int32)
