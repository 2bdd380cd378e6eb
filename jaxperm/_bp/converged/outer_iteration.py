"""One outer iteration: absorb the messages into the logits, sweep eight times, and accelerate.

Sweeps work on weights, where they need no logarithm. Absorption works on logits, and keeps the weights that matter in
range however wide the matrix is, as in stabilised Sinkhorn (Schmitzer, arXiv:1610.06519):

    W_ij = exp(logit_ij − row_shift_i − col_shift_j)

The shifts are integers, so subtracting them rounds nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxperm._bp.converged.acceleration import AndersonHistory, anderson_step, newton_step
from jaxperm._bp.shared.messages import Graph, Incoming, damp, outgoing_messages, sweep, weighted_messages
from jaxperm._problem.layouts import Layout, line_max
from jaxperm._problem.problem import COLS, ROWS, Edges
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.platforms import MAX_SIDE_BY_SIDE

# These were chosen on the families of benchmarks/families.py.
SWEEPS_PER_ITERATION = 8
_BUILT_IN_DAMPING = 0.1  # undamped sweeps circle for ever on exact ties
_MAX_UNMATCHED_LOGIT = 40.0  # of a column, less its shift


class Iterate(NamedTuple):
    """Where an outer iteration starts."""

    messages: Array  # (n, m, batch) log v for the logits less `col_shift`; about 0 at each column's least
    col_shift: Array  # (m, batch)
    history: AndersonHistory | None  # None for a matrix that is too large to hold it


class Absorbed(NamedTuple):
    """An iterate in the form that sweeps take."""

    graph: Graph
    terms: Array  # (n, m, batch) W v
    row_shift: Array  # (n, batch) which brings each row's largest term to about 1


def absorb(layout: Layout, logits: Edges, iterate: Iterate, fraction: Array | None) -> Absorbed:
    log_terms = logits.pairs - layout.broadcast(iterate.col_shift, COLS) + iterate.messages
    row_shift = jnp.round(line_max(layout, log_terms, logits.unmatched_rows, ROWS))
    rest = less_integer_shifts(layout, logits, row_shift, iterate.col_shift)
    weights = Edges(jnp.exp(rest.pairs))
    if rest.has_slack:
        weights = Edges(weights.pairs, jnp.exp(rest.rows), jnp.exp(jnp.minimum(rest.cols, _MAX_UNMATCHED_LOGIT)))
    return Absorbed(Graph(layout, weights, fraction), jnp.exp(rest.pairs + iterate.messages), row_shift)


def less_integer_shifts(layout: Layout, logits: Edges, row_shift: Array, col_shift: Array) -> Edges:
    pairs = logits.pairs - (layout.broadcast(row_shift, ROWS) + layout.broadcast(col_shift, COLS))
    return Edges(pairs, logits.rows - row_shift, logits.cols - col_shift) if logits.has_slack else Edges(pairs)


def run_sweeps(
    graph: Graph, terms: Array, damping: ArrayLike | None, count: Array, age: Array
) -> tuple[Incoming, Incoming]:
    """Each matrix takes `count` sweeps, from 1 to `SWEEPS_PER_ITERATION`. Gives the last of them."""
    # Damping would only slow the first outer iteration, except in a small matrix, whose short cycles oscillate at once.
    is_damped = (age > 0) | (max(graph.layout.shape) <= MAX_SIDE_BY_SIDE)
    share_of_new = 1 - _BUILT_IN_DAMPING * is_damped.astype(terms.dtype)

    def update(index: Array, old: Array) -> Array:
        _, cols = sweep(graph, old)
        new = jnp.minimum(weighted_messages(graph, cols, COLS), jnp.finfo(old.dtype).max)
        has_sweeps_left = index + 1 < count
        share = share_of_new * has_sweeps_left.astype(old.dtype)
        return damp(old, share * new + (1 - share) * old, damping)

    return sweep(graph, repeat(SWEEPS_PER_ITERATION - 1, update, terms, reads=(graph, damping, count, age)))


def next_iterate(
    graph: Graph, rows: Incoming, cols: Incoming, last: Iterate, age: Array, stops: Array, has_jumped: Array | bool
) -> Iterate:
    """From the last sweep, with acceleration. `age` counts the outer iterations since the messages were set.

    A matrix that `stops` gets the messages that this sweep began with, so that reading out can repeat it.
    """
    layout = graph.layout
    messages = jnp.log(jnp.where(stops, _received_messages(graph, rows), outgoing_messages(graph, cols, COLS)))
    if layout.counts is not None:
        messages += layout.broadcast(jnp.where(stops, 0, newton_step(graph, rows, cols, age)), COLS)
    is_on = (age > 0) & ~(stops | has_jumped)  # Anderson would extrapolate a jump of `newton_trials.py`

    # The size of a column's messages moves into its shift.
    moved = jnp.where(stops, 0, jnp.round(jnp.log(cols.normaliser)))
    iterate = Iterate(messages + layout.broadcast(moved, COLS), last.col_shift + moved, None)
    if last.history is None:
        return iterate
    history = anderson_step(graph, cols, messages - last.messages, last.history, is_on)
    return iterate._replace(messages=iterate.messages + history.step, history=history)


def _received_messages(graph: Graph, rows: Incoming) -> Array:
    """v, from the terms W v. It is 1 for a forbidden pair."""
    weights = graph.weights.pairs
    tiny = jnp.finfo(weights.dtype).tiny
    return jnp.where(weights > 0, jnp.maximum(rows.terms, tiny) / jnp.maximum(weights, tiny), 1)
