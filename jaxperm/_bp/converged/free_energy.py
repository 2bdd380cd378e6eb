"""The value and its gradients, from the last sweep. The value is minus the Bethe free energy, in its dual form:

    value = Σ_i log R_i + Σ_j log C_j + c Σ_ij log(1 − B_ij)

Unlike the free energy at the beliefs, this form errs only to second order in the messages.
"""

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.shared.messages import Graph, Incoming, beliefs, outgoing_messages, unmatched_beliefs, unmatched_power
from jaxperm._problem.arithmetic import add_up
from jaxperm._problem.layouts import DOMINANT, Layout
from jaxperm._problem.problem import COLS, ROWS, Edges, present


def plain_value(graph: Graph, rows: Incoming, cols: Incoming, log_complements: Array) -> Array:
    """The formula as it stands, for beliefs that are not near 1. `log_complements` is Σ_i log(1 − B_ij)."""
    fraction = 1 if graph.fraction is None else graph.fraction
    return _sum_lines(graph.layout, jnp.log(rows.normaliser), jnp.log(cols.normaliser) + fraction * log_complements)


def value(graph: Graph, rows: Incoming, cols: Incoming, logits: Edges, row_shift: Array, col_shift: Array) -> Array:
    """For any beliefs. The graph's weights are the exponentials of the `logits` less the shifts."""
    layout = graph.layout
    fraction = 1 if graph.fraction is None else graph.fraction
    belief = beliefs(graph, rows, ROWS)
    log_complements = layout.sum_log_complements(jnp.where(belief > DOMINANT, 0, belief))

    # A dominant belief's (1 − B)^c goes with its row's normaliser.
    has_dominant = layout.max(rows.terms, ROWS) * (1 / rows.normaliser) > DOMINANT
    row_factor = rows.normaliser * jnp.where(has_dominant, present(rows.complement), 1) ** fraction
    col_factor = cols.normaliser
    if layout.counts is not None:
        col_factor, col_shift = _columns_with_spare_copies(graph, cols, logits.cols, col_shift)

    # That factor all but cancels its column's, so the integer parts of the logarithms are added apart, and exactly.
    row_integer, row_rest = _split_log(row_factor)
    col_integer, col_rest = _split_log(col_factor)
    integers = _sum_lines(layout, row_integer + row_shift, col_integer + col_shift)
    return integers + _sum_lines(layout, row_rest, col_rest + fraction * log_complements)


def _sum_lines(layout: Layout, by_row: Array, by_col: Array) -> Array:
    by_col = layout.all_lines(by_col, COLS)
    return add_up(by_row + by_col if by_row.shape == by_col.shape else jnp.concatenate([by_row, by_col]))


def _split_log(x: Array) -> tuple[Array, Array]:
    """log x as an integer and a rest."""
    integer = jnp.round(jnp.log(x))
    return integer, jnp.log(x * jnp.exp(-integer))


def _columns_with_spare_copies(graph: Graph, cols: Incoming, unmatched: Array, shift: Array) -> tuple[Array, Array]:
    """C and the shift, where log C has moved into the shift of each column that is mostly unmatched.

    There C is all but the unmatched weight, and a large count would multiply its rounding. `unmatched` holds the
    logits.
    """
    matched = graph.layout.sum(cols.terms, COLS) / cols.normaliser
    is_spare = (matched < 0.5) & (unmatched > -jnp.inf)
    log_normaliser = unmatched - jnp.log1p(-jnp.minimum(matched, 0.5)) / unmatched_power(graph.fraction)
    return jnp.where(is_spare, 1, cols.normaliser), jnp.where(is_spare, log_normaliser, shift)


def all_beliefs(graph: Graph, rows: Incoming, cols: Incoming) -> Edges:
    """The gradient of the value in the logits."""
    pairs = jnp.minimum(beliefs(graph, cols, COLS), 1)
    if not graph.weights.has_slack:
        return Edges(pairs)
    return Edges(
        pairs, unmatched_beliefs(graph, rows.normaliser, ROWS), unmatched_beliefs(graph, cols.normaliser, COLS)
    )


def weight_gradient(graph: Graph, rows: Incoming, cols: Incoming) -> Edges:
    """The gradient in the weights. It is B / W = u / C, and the second form holds at W = 0 too."""
    pairs = outgoing_messages(graph, rows, ROWS, times=graph.layout.broadcast(1 / cols.normaliser, COLS))
    if not graph.weights.has_slack:
        return Edges(pairs)

    def unmatched(weight: Array, normaliser: Array) -> Array:
        if graph.fraction is None:
            return 1 / normaliser
        return (weight / normaliser) ** ((1 - graph.fraction) / (1 + graph.fraction)) / normaliser

    return Edges(pairs, unmatched(graph.weights.rows, rows.normaliser), unmatched(graph.weights.cols, cols.normaliser))


def log_messages(graph: Graph, cols: Incoming) -> Array:
    """log v for the sweep that would come next."""
    return jnp.log(outgoing_messages(graph, cols, COLS))
