"""A round: rescale the matrix by its messages, sweep a fixed number of times, and extrapolate.

Sweeps work on weights, where they need no logarithm. The rescaling between them works on logits, and keeps the
weights that matter in range however wide the matrix is. Its shifts are whole nats, so subtracting them rounds nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._batching.loops import repeat
from jaxperm._batching.plans import is_bound_by_launches
from jaxperm._bethe.sweep import Graph, Heard, beliefs, damp, disagreement, send, sweep, unmatched_beliefs
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.layouts import Layout, line_max

# These were chosen on the families of benchmarks/families.py.
SWEEPS_PER_ROUND = 8
_INERTIA = 0.1  # the share of the old message that a sweep keeps: undamped sweeps circle for ever on exact ties
_MAX_LEAP_FACTOR = 20.0
_MAX_LEAP_NATS = 10.0
_DRIFT_BEND = 0.2  # a change that differs from the last by less than this share of itself is a drift
_DRIFT_FACTOR = 0.7
# Two columns that trade rows each go half of Newton's step. It can fall into a cycle, so it rests in every other spell
# of this many rounds. Chosen on Gaussian logits of deviation 30, with 12 rows and 4 columns.
_NEWTON_SHARE, _MAX_NEWTON_NATS, _LEAST_SLOPE, _NEWTON_SPELL = 0.5, 3.0, 3e-4, 32
# A round whose totals move further than this may have needed a weight that underflowed, so it cannot be the last.
_MAX_TOTAL = 1e14
_MAX_UNMATCHED_LOGIT = 40.0  # of a column, less its shift


class Trail(NamedTuple):
    """How the log-messages moved last: in the sweeps of a round, and in the leap after them."""

    change: Array
    leap: Array


class Start(NamedTuple):
    """Where a round starts."""

    messages: Array  # log v for the logits less `col_shift`; about 0 at each column's least
    col_shift: Array
    trail: Trail | None


def rescaled(layout: Layout, logits: Edges, row_shift: Array, col_shift: Array) -> Edges:
    pairs = logits.pairs - (layout.spread(row_shift, ROWS) + layout.spread(col_shift, COLS))
    return Edges(pairs, logits.rows - row_shift, logits.cols - col_shift) if logits.has_slack else Edges(pairs)


def set_up(layout: Layout, logits: Edges, start: Start, fraction: Array | None) -> tuple[Graph, Array, Array]:
    """The weights, which are the logits less both shifts; the terms W v; and the rows' shifts."""
    log_terms = logits.pairs - layout.spread(start.col_shift, COLS) + start.messages
    row_shift = jnp.round(line_max(layout, log_terms, logits.rows, ROWS))
    near = rescaled(layout, logits, row_shift, start.col_shift)
    weights = Edges(jnp.exp(near.pairs))
    if near.has_slack:
        weights = Edges(weights.pairs, jnp.exp(near.rows), jnp.exp(jnp.minimum(near.cols, _MAX_UNMATCHED_LOGIT)))
    return Graph(layout, weights, fraction), jnp.exp(near.pairs + start.messages), row_shift


def play(graph: Graph, terms: Array, damping: Array | None, sweeps: Array) -> tuple[Heard, Heard, Array]:
    """Each lane takes `sweeps` sweeps, from 1 to a full round. Gives the last of them, and its residual."""

    def update(index: Array, old: Array) -> Array:
        new = send(graph, sweep(graph, old)[COLS], COLS, graph.weights.pairs)
        share = (1 - _INERTIA) * (index + 1 < sweeps).astype(old.dtype)
        return damp(old, share * jnp.minimum(new, jnp.finfo(new.dtype).max) + (1 - share) * old, damping)

    unroll = is_bound_by_launches(sweeps.size, terms.size)
    rows, cols = sweep(
        graph, repeat(SWEEPS_PER_ROUND - 1, update, terms, reads=(graph, damping, sweeps), unroll=unroll)
    )
    in_range = (rows.total > 1 / _MAX_TOTAL) & (rows.total < _MAX_TOTAL)
    return rows, cols, jnp.where(in_range, disagreement(graph, rows, cols), 2).max(0)


def next_start(graph: Graph, rows: Heard, cols: Heard, last: Start, age: Array, is_last: Array) -> Start:
    """A lane whose round `is_last` gets the messages that its final sweep began with, so that it can be read out."""
    weights, tiny = graph.weights.pairs, jnp.finfo(rows.total.dtype).tiny
    heard = jnp.where(weights > 0, jnp.maximum(rows.terms, tiny) / jnp.maximum(weights, tiny), 1)
    end = jnp.log(jnp.where(is_last, heard, send(graph, cols, COLS, 1)))
    if graph.layout.counts is not None:
        end += graph.layout.spread(
            jnp.where(is_last | (age // _NEWTON_SPELL % 2 == 1), 0, _newton_step(graph, rows, cols)), COLS
        )
    step = jnp.where(is_last, 0, jnp.round(jnp.log(cols.total)))
    messages = end + graph.layout.spread(step, COLS)
    if last.trail is None:
        return Start(messages, last.col_shift + step, None)
    trail = _extrapolate(graph, cols, end - last.messages, last.trail, (age > 0) & ~is_last)
    return Start(messages + trail.leap, last.col_shift + step, trail)


def _newton_step(graph: Graph, rows: Heard, cols: Heard) -> Array:
    """For each column of several copies, the change in its log-messages that would fill it if the others stood still.

    Where its rows are all but sure, a sweep moves them only by the little that they lack. One copy has the factor
    (1 − B)^c to make up for that.
    """
    layout, own = graph.layout, jnp.minimum(beliefs(graph, rows, ROWS), 1)
    lack = layout.sum(jnp.minimum(beliefs(graph, cols, COLS), 1) - own, COLS)
    slope = layout.sum(own * jnp.abs(1 - layout.all_copies(own)), COLS) + unmatched_beliefs(graph, cols.total, COLS)
    step = _NEWTON_SHARE * lack / (slope + _LEAST_SLOPE)
    return jnp.where(
        layout.all_lines(jnp.ones_like(step), COLS) > 1, jnp.clip(step, -_MAX_NEWTON_NATS, _MAX_NEWTON_NATS), 0
    )


def _extrapolate(graph: Graph, cols: Heard, change: Array, trail: Trail, may_leap: Array) -> Trail:
    """Anderson's step with one round of memory: how far along the last stride the change per round would vanish.

    Next to a tie the messages drift at a steady rate and it never does, so there the strides are made to grow.
    """
    layout, limits = graph.layout, jnp.finfo(change.dtype)
    own, bend, stride = jnp.minimum(beliefs(graph, cols, COLS), 1), change - trail.change, change + trail.leap
    weights = own * (1.001 - own)  # how far a message moves a belief
    pairs = (bend, bend), (bend, change), (change, change)
    bending, along, moving = layout.totals(*(weights * a * b for a, b in pairs))
    factor = -along / (bending + limits.tiny)
    factor = jnp.where(bending < _DRIFT_BEND**2 * moving, jnp.maximum(factor, _DRIFT_FACTOR), factor)
    reach = _MAX_LEAP_NATS / (layout.largest(jnp.abs(stride)) + limits.eps)
    factor = jnp.clip(factor, jnp.maximum(-reach, -0.5), jnp.minimum(reach, _MAX_LEAP_FACTOR))
    return Trail(change, jnp.where(may_leap, factor, 0) * stride)
