"""The edges of one matrix as the steps of the frontier sum: row by row, and a few edges of one row at a time.

Resampling should keep the states that will be heavy at the end, and not those that are heavy now. So a state's weight
includes a look-ahead factor h for each free line, which guesses what the line has still to gain. With B the beliefs:

    h = 1                                               before the line's first edge, where it opens
    h = (B_unmatched + Σ B over its later edges)^0.75   while it is open
    h = its weight of staying unmatched                 after its last edge, where it closes

A step multiplies by h_after / h_before for a line that stays free, and by W_ij / (h_i h_j) for an edge that is taken.
The product telescopes to the weight of the matching, so h changes only the variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.problem import Edges, Pattern
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.trees import map_arrays

EDGES_PER_STEP = 4
# With the duals of beliefs at a fraction of ½, this power is exact for a line's last chance, staying unmatched.
_LOOK_AHEAD_POWER = 0.75


class Steps(NamedTuple):
    """A step with fewer edges is padded with edges to column 0 that cannot be taken, and change nothing."""

    edge: Array  # (steps, EDGES_PER_STEP) the index in the list of pairs; the list's length for padding
    col: Array  # (steps, EDGES_PER_STEP)
    bit: Array  # (steps, EDGES_PER_STEP) that of the column in a state. They count the columns as these open
    open_bits: Array  # (steps, 2) the least and the greatest bit that can be open after the step
    take_factor: Array  # (steps, EDGES_PER_STEP) for taking the edge
    col_free_factor: Array  # (steps, EDGES_PER_STEP) for its column staying free
    closes_col: Array  # (steps, EDGES_PER_STEP) whether the edge is its column's last
    row: Array  # (steps,)
    row_free_factor: Array  # (steps,) for the row staying free
    closes_row: Array  # (steps,)
    ends_block: Array  # (steps,) whether no line is left open
    block: Array  # (steps,) the number of its connected block


class _LookAhead(NamedTuple):
    """For each edge, about its row or about its column."""

    before: Array  # (e,) h
    after: Array  # (e,)
    opens: Array  # (e,) whether the edge is the line's first
    closes: Array  # (e,) or its last


def plan_steps(pattern: Pattern, weights: Edges, beliefs: Edges, positions: Array) -> tuple[Steps, Array]:
    """The steps for rows in these `(n,)` positions, and how many are in use. An edge of belief 0 is left out."""
    n, m = pattern.shape
    edge_count = len(weights.pairs)
    max_steps = min(edge_count, n + edge_count // EDGES_PER_STEP)
    index = jnp.arange(edge_count, dtype=jnp.int32)

    # From here on, edges are sorted by their row's position, and then by falling belief. Those left out come last.
    row_position = jnp.where(beliefs.pairs > 0, positions[pattern.rows], n)
    row_position, _, edge = lax.sort((row_position, -beliefs.pairs, index), num_keys=2)
    is_kept = row_position < n
    rows = pattern.rows[edge]
    cols = pattern.cols[edge]

    # The columns are numbered after the rows, so that one pass serves both.
    lines = jnp.where(is_kept, jnp.stack([rows, n + cols]), n + m).ravel()
    unmatched = (jnp.concatenate([x.rows, x.cols]) for x in (beliefs, weights))
    of_lines = _look_ahead(lines, jnp.tile(beliefs.pairs[edge], 2), *unmatched)
    of_row = map_arrays(lambda x: x[:edge_count], of_lines)
    of_col = map_arrays(lambda x: x[edge_count:], of_lines)

    row_start = lax.cummax(jnp.where(of_row.opens, index, 0))
    slot = (index - row_start) % EDGES_PER_STEP
    step = jnp.where(is_kept, jnp.cumsum(slot == 0) - 1, max_steps)
    ends_step = of_row.closes | (slot == EDGES_PER_STEP - 1)

    def per_edge(values: Array, padding: float) -> Array:
        return jnp.full((max_steps, EDGES_PER_STEP), padding, values.dtype).at[step, slot].set(values, mode="drop")

    def per_step(values: Array) -> Array:
        """The value at each step's last edge."""
        return jnp.zeros(max_steps, values.dtype).at[jnp.where(ends_step, step, max_steps)].set(values, mode="drop")

    row_before_step = of_row.before[index - slot]
    open_cols = jnp.cumsum(of_col.opens.astype(jnp.int32) - of_col.closes)
    ends_block = per_step(of_row.closes & (open_cols == 0))
    opened = jnp.cumsum(of_col.opens, dtype=jnp.int32) - 1
    bits = jnp.zeros(m, jnp.int32).at[cols].max(jnp.where(of_col.opens & is_kept, opened, 0))[cols]
    least_bit = lax.cummin(jnp.where(is_kept, bits, m), reverse=True)
    steps = Steps(
        edge=per_edge(edge, edge_count),
        col=per_edge(cols, 0),
        bit=per_edge(bits, 0),
        open_bits=jnp.stack([per_step(least_bit), per_step(opened)], 1),
        take_factor=per_edge(weights.pairs[edge] / of_col.before / row_before_step, 0),
        col_free_factor=per_edge(of_col.after / of_col.before, 1),
        closes_col=per_edge(of_col.closes, False),
        row=per_step(rows),
        row_free_factor=per_step(of_row.after / row_before_step),
        closes_row=per_step(of_row.closes),
        ends_block=ends_block,
        block=jnp.cumsum(ends_block, dtype=jnp.int32) - ends_block,
    )
    return steps, (is_kept & (slot == 0)).sum(dtype=jnp.int32)


def _look_ahead(lines: Array, beliefs: Array, unmatched_beliefs: Array, unmatched_weights: Array) -> _LookAhead:
    """`lines` and `beliefs` have one length, and each line's entries are in the order of the steps.

    The other two have an entry for each line.
    """
    # Each line's edges are put side by side, with its last edge first.
    lines, negated_order = lax.sort((lines, -jnp.arange(len(lines), dtype=jnp.int32)), num_keys=2)
    order = -negated_order
    closes = (lines != jnp.roll(lines, 1)).at[0].set(True)
    opens = jnp.roll(closes, -1)

    lines = jnp.minimum(lines, len(unmatched_beliefs) - 1)  # edges that are left out have a line out of range
    later_beliefs = jnp.roll(_segmented_cumsum(closes, beliefs[order]), 1)
    remaining_belief = jnp.maximum(later_beliefs + unmatched_beliefs[lines], 1e-30)
    after = jnp.where(closes, unmatched_weights[lines], remaining_belief**_LOOK_AHEAD_POWER)
    before = jnp.where(opens, 1, jnp.roll(after, -1))
    return map_arrays(lambda x: jnp.zeros_like(x).at[order].set(x), _LookAhead(before, after, opens, closes))


class _Window(NamedTuple):
    """For each entry, the 2^k entries that end with it."""

    has_start: Array  # (e,) whether a segment starts among them
    total: Array  # (e,) their sum, from the last such start


def _segmented_cumsum(is_start: Array, values: Array) -> Array:
    """Running sums that begin anew at each start. Differences of one long sum would lose the small ones."""

    def double(level: Array, window: _Window) -> _Window:
        earlier = map_arrays(lambda x: jnp.roll(x, 1 << level), window)
        total = jnp.where(window.has_start, window.total, earlier.total + window.total)
        return _Window(earlier.has_start | window.has_start, total)

    levels = (len(values) - 1).bit_length()
    return repeat(levels, double, _Window(is_start.at[0].set(True), values), reads=values).total
