"""A round: rescale the matrix by its messages, sweep a fixed number of times, and extrapolate.

Sweeps work on weights, where they need no logarithm. The rescaling between them works on logits, and keeps the
weights that matter in range however wide the matrix is. Its shifts are whole nats, so subtracting them rounds nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._batching.loops import repeat
from jaxperm._bethe.energy import Run
from jaxperm._bethe.sweep import Graph, Heard, Tally, beliefs, damp, disagreement, listen, send, tally
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.layouts import Layout, inner_products, line_max, overall_max
from jaxperm._structure.sums import at_least, at_most, largest, stored, where

# These were chosen on the families of benchmarks/families.py.
SWEEPS_PER_ROUND = 8
_INERTIA = 0.1  # the share of the old message that a sweep keeps: undamped sweeps circle for ever on exact ties
_MAX_LEAP_FACTOR = 20.0
_MAX_LEAP_NATS = 10.0
_DRIFT_BEND = 0.2  # a change that differs from the last by less than this share of itself is a drift
_DRIFT_FACTOR = 0.7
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


class Round(NamedTuple):
    """The weights of a round, which are the logits less both shifts, and its last sweep."""

    weights: Edges
    row_shift: Array
    run: Run


def rescaled(layout: Layout, logits: Edges, row_shift: Array, col_shift: Array) -> Edges:
    pairs = logits.pairs - (layout.spread(row_shift, ROWS) + layout.spread(col_shift, COLS))
    return Edges(pairs, logits.rows - row_shift, logits.cols - col_shift) if logits.has_slack else Edges(pairs)


def play(
    layout: Layout, logits: Edges, start: Start, fraction: Array | None, damping: Array | None, sweeps: Array
) -> Round:
    """Each lane takes `sweeps` sweeps, from 1 to a full round."""
    log_terms = logits.pairs - layout.spread(start.col_shift, COLS) + start.messages
    row_shift = stored(jnp.round(line_max(layout, log_terms, logits.rows, ROWS)))
    near = rescaled(layout, logits, row_shift, start.col_shift)
    weights = Edges(jnp.exp(near.pairs))
    if near.has_slack:
        weights = Edges(weights.pairs, jnp.exp(near.rows), jnp.exp(at_most(near.cols, _MAX_UNMATCHED_LOGIT)))
    graph = Graph(layout, weights, fraction)

    def sweep(index: Array, last: tuple[Tally, Tally]) -> tuple[Tally, Tally]:
        """The columns' answer comes first, so that the loop ends with what both sides heard."""
        old, new = last[0].terms, send(graph, listen(graph, last[1], COLS), COLS, weights.pairs)
        moves = (index > 0) & (index < sweeps)
        if damping is None:  # a blend vectorises better than a selection
            share = stored((1 - _INERTIA) * moves.astype(old.dtype))
            new = share * jnp.minimum(new, jnp.finfo(new.dtype).max) + (1 - share) * old
        else:
            new = where(moves, damp(old, (1 - _INERTIA) * new + _INERTIA * old, damping), old)
        rows = tally(graph, new, ROWS)
        return rows, tally(graph, send(graph, listen(graph, rows, ROWS), ROWS, weights.pairs), COLS)

    terms, ones = jnp.exp(near.pairs + start.messages), (jnp.ones_like(row_shift), jnp.ones_like(start.col_shift))
    first = Tally(terms, ones[ROWS], ones[ROWS]), Tally(jnp.zeros_like(terms), ones[COLS], ones[COLS])
    last = repeat(SWEEPS_PER_ROUND, sweep, first, reads=(weights, fraction, damping, sweeps))
    rows, cols = (listen(graph, sums, side) for side, sums in enumerate(last))
    by_row = disagreement(graph, rows, cols)
    residual = largest(where((rows.total > 1 / _MAX_TOTAL) & (rows.total < _MAX_TOTAL), by_row, 2))
    return Round(weights, row_shift, Run(rows, cols, residual))


def next_start(graph: Graph, cols: Heard, last: Start, may_leap: Array) -> Start:
    end = jnp.log(send(graph, cols, COLS, 1))
    trail = None if last.trail is None else _extrapolate(graph, cols, end - last.messages, last.trail, may_leap)
    step = stored(jnp.round(jnp.log(cols.total)))
    end += graph.layout.spread(step, COLS)
    return Start(end if trail is None else end + trail.leap, last.col_shift + step, trail)


def _extrapolate(graph: Graph, cols: Heard, change: Array, trail: Trail, may_leap: Array) -> Trail:
    """Anderson's step with one round of memory: how far along the last stride the change per round would vanish.

    Next to a tie the messages drift at a steady rate and it never does, so there the strides are made to grow.
    """
    own, bend, stride = at_most(beliefs(graph, cols, COLS), 1), change - trail.change, change + trail.leap
    weights, limits = jnp.sqrt(own * (1.001 - own)), jnp.finfo(change.dtype)  # as far as a message moves a belief
    bending, along, moving = inner_products(graph.layout, weights * bend, weights * change)
    factor = -along / (bending + limits.tiny)
    factor = where(bending < _DRIFT_BEND**2 * moving, at_least(factor, _DRIFT_FACTOR), factor)
    reach = _MAX_LEAP_NATS / (overall_max(graph.layout, jnp.abs(stride)) + limits.eps)
    factor = at_most(at_least(factor, at_least(-reach, -0.5)), at_most(reach, _MAX_LEAP_FACTOR))
    return Trail(change, stored(where(may_leap, factor, 0)) * stride)
