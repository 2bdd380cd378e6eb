"""The residual of a sweep: how far the rows' and the columns' beliefs are apart.

    residual = max_i Σ_j |B_ij as the rows have it − B_ij as the columns have it|

It is a measurement, which `Solution` reports, the solver watches for a stall, and the bounds add to their width. When a
matrix stops is for `stopping.py` to say.
"""

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.shared.messages import Graph, Incoming, beliefs
from jaxperm._problem.layouts import DOMINANT
from jaxperm._problem.problem import COLS, ROWS, present

# The largest L1 distance of two distributions. A row that has it must keep its matrix from stopping.
MAX_RESIDUAL = 2.0
# Sweeps whose normalisers move further than this may have needed a weight that underflowed, so they cannot be the last.
_MAX_NORMALISER = 1e14


def over_rows(by_row: Array) -> Array:
    """`(batch,)` the residual, from each row's disagreement. Masked rows have 0, as do those that `padding.py` adds."""
    return by_row.max(0)


def belief_gaps(graph: Graph, rows: Incoming, cols: Incoming) -> Array:
    """`(n, m, batch)` the terms of the residual."""
    return jnp.abs(beliefs(graph, rows, ROWS) - beliefs(graph, cols, COLS))


def residual(graph: Graph, rows: Incoming, cols: Incoming) -> Array:
    """`(batch,)` the formula above, where a belief that is near 1 on both sides counts by its complements."""
    layout = graph.layout
    is_dominant = jnp.minimum(beliefs(graph, rows, ROWS), beliefs(graph, cols, COLS)) > DOMINANT
    distance = layout.sum(jnp.where(is_dominant, 0, belief_gaps(graph, rows, cols)), ROWS)

    # For each row, the complement that its dominant pair's column has; 0 without such a pair.
    col_complement = layout.sum(jnp.where(is_dominant, layout.broadcast(present(cols.complement), COLS), 0), ROWS)
    complement_gap = _complement_gap(present(rows.complement), col_complement, graph.fraction)
    by_row = jnp.minimum(distance, MAX_RESIDUAL) + jnp.where(col_complement > 0, complement_gap, 0)

    in_range = (rows.normaliser > 1 / _MAX_NORMALISER) & (rows.normaliser < _MAX_NORMALISER)
    return over_rows(jnp.where(in_range, by_row, MAX_RESIDUAL))


def _complement_gap(before: Array, after: Array, fraction: Array | None) -> Array:
    """Near 1, beliefs agree long before they have settled, so their complements 1 − B must agree too.

    A growing complement counts relatively, since a tiny one would else pass for converged. A shrinking one counts by
    its square root.
    """
    growth = after / before - 1
    fall = 2 * (jnp.sqrt(before) - jnp.sqrt(after))
    if fraction is not None:
        # Growth then dies away by the factor c in each sweep, which bounds where the complement ends.
        remaining_nats = jnp.log1p(jnp.maximum(growth, 0)) / jnp.maximum(1 - fraction, 1e-9)
        remaining_growth = before * (jnp.exp(jnp.minimum(remaining_nats, 30)) - 1)
        growth = jnp.minimum(growth, remaining_growth)
        fall *= fraction**4
    return jnp.abs(before - after) + jnp.maximum(growth, fall)
