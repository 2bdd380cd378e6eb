"""The value and the beliefs, from what both sides heard in a tile's last sweep."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bethe.sweep import Graph, Heard, beliefs, send, unmatched_beliefs, unmatched_power
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.arithmetic import add_up
from jaxperm._structure.layouts import DOMINANT

PENDING = float("inf")  # the residual of a matrix that a later pass has to solve


class Settings(NamedTuple):
    """The solver's options, one value for each matrix."""

    tol: Array
    max_iter: Array  # 0 for the padding of a stack
    damping: Array | None
    init: Array | None  # log v


class FixedPoint(NamedTuple):
    """What the engine returns, for one copy of each column. The last five are None unless asked for."""

    value: Array
    converged: Any
    iterations: Array
    residual: Array
    beliefs: Any = None  # Edges: the derivative of the value in the logits
    slopes: Any = None  # Edges: the derivative of the value in the weights
    messages: Any = None  # log v
    balanced: Any = None  # the logits less a constant along each line, as Edges; log v for those; the constants' sum
    reduced: Any = None  # the value of the logits less a constant along each line; the rows' and columns' constants


def log_complements(graph: Graph, rows: Heard) -> Array:
    """Σ_i log(1 − B_ij) for each column, from the rows' beliefs. Without dominant ones, unless the sweep was rough."""
    own = beliefs(graph, rows, ROWS)
    if rows.complement is not None:
        own = jnp.where(own > DOMINANT, 0, own)
    return graph.layout.log_none_of(own)


def value(graph: Graph, rows: Heard, cols: Heard, complements: Array, row_shift: Any, col_shift: Any) -> Array:
    """Σ_i log R + Σ_j log C + c Σ_ij log(1 − B), for sweeps that saw the logits less the shifts.

    Unlike the free energy at the beliefs, this form errs only to second order in the messages.
    """
    layout, fraction = graph.layout, 1 if graph.fraction is None else graph.fraction

    def over_lines(by_row: Array, by_col: Array) -> Array:
        by_col = layout.all_lines(by_col, COLS)
        return add_up(by_row + by_col if by_row.shape == by_col.shape else jnp.concatenate([by_row, by_col]))

    if rows.complement is None:
        return over_lines(row_shift + jnp.log(rows.total), col_shift + jnp.log(cols.total) + fraction * complements)
    # A dominant belief's complement all but cancels its column's total, so whole nats are added apart.
    is_dominated = layout.max(rows.terms, ROWS) * (1 / rows.total) > DOMINANT
    factors = rows.total * jnp.where(is_dominated, rows.complement, 1) ** fraction, cols.total
    nats = [jnp.round(jnp.log(x)) for x in factors]
    by_row, by_col = (jnp.log(x * jnp.exp(-whole)) for x, whole in zip(factors, nats, strict=True))
    return over_lines(nats[ROWS] + row_shift, nats[COLS] + col_shift) + over_lines(
        by_row, by_col + fraction * complements
    )


def with_exact_totals(graph: Graph, cols: Heard, col_shift: Array, unmatched_logits: Array) -> tuple[Heard, Array]:
    """The columns and their shifts for `value`, where log C has moved into the shift of a mostly unmatched column.

    Its total is all but its unmatched weight, and a large count would multiply the rounding of that.
    """
    matched = graph.layout.sum(cols.terms, COLS) / cols.total
    is_spare = (matched < 0.5) & (unmatched_logits > -jnp.inf)
    log_total = unmatched_logits - jnp.log1p(-jnp.minimum(matched, 0.5)) / unmatched_power(graph.fraction)
    return cols._replace(total=jnp.where(is_spare, 1, cols.total)), jnp.where(is_spare, log_total, col_shift)


def all_beliefs(graph: Graph, rows: Heard, cols: Heard) -> Edges:
    pairs = jnp.minimum(beliefs(graph, cols, COLS), 1)
    if not graph.weights.has_slack:
        return Edges(pairs)
    return Edges(pairs, unmatched_beliefs(graph, rows.total, ROWS), unmatched_beliefs(graph, cols.total, COLS))


def messages(graph: Graph, cols: Heard) -> Array:
    """log v for the sweep that would come next."""
    return jnp.log(send(graph, cols, COLS, 1))


def slopes(graph: Graph, rows: Heard, cols: Heard) -> Edges:
    """B / W, in a form that holds at W = 0 too."""
    pairs = send(graph, rows, ROWS, graph.layout.spread(1 / cols.total, COLS))

    def unmatched(total: Array, side: int) -> Array:
        if graph.fraction is None:
            return 1 / total
        return (graph.weights.unmatched(side) / total) ** ((1 - graph.fraction) / (1 + graph.fraction)) / total

    if not graph.weights.has_slack:
        return Edges(pairs)
    return Edges(pairs, unmatched(rows.total, ROWS), unmatched(cols.total, COLS))
