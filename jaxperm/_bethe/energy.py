"""The value and the beliefs, from the messages of a tile's last sweep."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bethe.sweep import DOMINANT, Graph, Heard, beliefs, send, unmatched_beliefs
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.layouts import Dense
from jaxperm._structure.sums import add_up, at_most, log_none_of, where


class FixedPoint(NamedTuple):
    """What the engine returns. The last four are None unless asked for: each is as large as the input."""

    value: Array
    converged: Array
    iterations: Array
    residual: Array
    beliefs: Any = None  # Edges: the derivative of the value in the logits
    slopes: Any = None  # Edges: the derivative of the value in the weights
    messages: Any = None  # log v
    balanced: Any = None  # the logits less a constant along each line, as Edges; log v for those; the constants' sum


class Run(NamedTuple):
    """A last sweep. The columns' terms may be left out: the value does without them."""

    rows: Heard
    cols: Heard
    residual: Array

    def heard_by_cols(self, graph: Graph) -> Heard:
        if self.cols.terms is not None:
            return self.cols
        return self.cols._replace(terms=send(graph, self.rows, ROWS, graph.weights.pairs))


def blank_run(graph: Graph, row_terms: Array, sharp: bool) -> Run:
    lanes = row_terms.shape[2 if isinstance(graph.layout, Dense) else 1 :]
    rows, cols = (jnp.ones((size, *lanes), row_terms.dtype) for size in graph.layout.shape)
    heard = Heard(row_terms, rows, rows if sharp else None), Heard(None, cols, cols if sharp else None)
    return Run(*heard, jnp.ones(lanes, row_terms.dtype))


def log_complements(graph: Graph, rows: Heard) -> Array:
    """Σ_i log(1 − B_ij) for each column, from the rows' beliefs. After a sharp sweep, without dominant ones."""
    own = beliefs(graph, rows, ROWS)
    if rows.rest is not None:
        own = where(rows.terms > DOMINANT * graph.layout.spread(rows.total, ROWS), 0, own)
    return log_none_of(own) if isinstance(graph.layout, Dense) else graph.layout.sum(jnp.log1p(-own), COLS)


def value(graph: Graph, run: Run, complements: Array, row_shift: Any, col_shift: Any) -> Array:
    """Σ_i log R + Σ_j log C + c Σ_ij log(1 − B), for sweeps that saw the logits less the shifts.

    Unlike the free energy at the beliefs, this form errs only to second order in the messages.
    """
    fraction, rows = 1 if graph.fraction is None else graph.fraction, run.rows
    if rows.rest is None:
        by_row, by_col = row_shift + jnp.log(rows.total), col_shift + jnp.log(run.cols.total) + fraction * complements
        lines = [by_row + by_col] if by_row.shape == by_col.shape else [by_row, by_col]
        return functools.reduce(jnp.add, [add_up(line, 0, fused=True) for line in lines])
    # A dominant belief's complement all but cancels its column's total, so whole nats are added apart.
    is_dominated = graph.layout.max(rows.terms, ROWS) > DOMINANT * rows.total
    by_row = rows.total * where(is_dominated, at_most(rows.rest / rows.total, 1), 1) ** fraction
    factors = jnp.concatenate([by_row, run.cols.total])
    nats = jnp.round(jnp.log(factors))
    small = jnp.log(factors * jnp.exp(-nats)) + jnp.concatenate([jnp.zeros_like(by_row), fraction * complements])
    return add_up(nats + jnp.concatenate([row_shift, col_shift]), 0, fused=True) + add_up(small, 0, fused=True)


def all_beliefs(graph: Graph, run: Run) -> Edges:
    pairs = at_most(beliefs(graph, run.heard_by_cols(graph), COLS), 1)
    if not graph.weights.has_slack:
        return Edges(pairs)
    return Edges(pairs, unmatched_beliefs(graph, run.rows.total, ROWS), unmatched_beliefs(graph, run.cols.total, COLS))


def messages(graph: Graph, run: Run) -> Array:
    """log v for the sweep that would come next."""
    return jnp.log(send(graph, run.heard_by_cols(graph), COLS, 1))


def slopes(graph: Graph, run: Run) -> Edges:
    """B / W, in a form that holds at W = 0 too."""
    pairs = send(graph, run.rows, ROWS, graph.layout.spread(1 / run.cols.total, COLS))

    def unmatched(total: Array, side: int) -> Array:
        if graph.fraction is None:
            return 1 / total
        return (graph.weights.unmatched(side) / total) ** ((1 - graph.fraction) / (1 + graph.fraction)) / total

    if not graph.weights.has_slack:
        return Edges(pairs)
    return Edges(pairs, unmatched(run.rows.total, ROWS), unmatched(run.cols.total, COLS))
