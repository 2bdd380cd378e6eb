"""A matrix as the rounds see it: less a constant along each line, and without the edges that lie in no matching."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._input.problem import COLS, ROWS, SIDES, Edges
from jaxperm._structure.assignment import find_heaviest, negligible_nats
from jaxperm._structure.blocks import OPEN, find_blocks, within_blocks
from jaxperm._structure.layouts import Dense, Layout, line_max, overall_max, shifted
from jaxperm._structure.sums import add_up, finite_or_zero, largest, stored, where

# An entry this far below the largest of its lines is a mask. Sweeps alone would never close such a distance.
_MASK_NATS = 1e6


class Frame(NamedTuple):
    logits: Edges  # the original less the shifts
    shifts: tuple[Array, Array]  # of rows and of columns
    offset: Array  # the log-permanent of the original less that of `logits`; -inf or +inf where there is none
    blocks: tuple[Array, Array]  # a label for each row and column; edges between blocks have been dropped


def by_maxima(layout: Layout, logits: Edges) -> Frame:
    """In O(n m). The offset is +inf for a matrix that holds +inf, the mark of an invalid entry."""
    top = layout.max(logits.pairs, ROWS)
    top = top if logits.rows is None else jnp.maximum(top, logits.rows)
    valid = largest(top if logits.cols is None else jnp.concatenate([top, logits.cols])) < jnp.inf
    rows = stored(jnp.round(finite_or_zero(top)))
    cols = stored(jnp.round(line_max(layout, logits.pairs - layout.spread(rows, ROWS), logits.cols, COLS)))
    offset = where(valid, add_up(rows, 0) + add_up(cols, 0), jnp.inf)
    rest = jax.tree.map(lambda x: where(valid, x, 0), shifted(layout, logits, rows, cols))
    return Frame(
        rest, (rows, cols), offset, (jnp.full(rows.shape, OPEN, jnp.int32), jnp.full(cols.shape, OPEN, jnp.int32))
    )


def needs_structure(layout: Layout, frame: Frame) -> Array:
    """Whether some edge might lie in no matching: a line must be matched, and pairs are forbidden or lines are few."""
    pairs = frame.logits.pairs
    # Shifts this large are rounded by more than the sweeps can make up for.
    is_rough = largest(jnp.abs(frame.shifts[COLS])) > 1e3 * _MASK_NATS
    if not frame.logits.has_slack and isinstance(layout, Dense):
        return is_rough | (overall_max(layout, -pairs) >= _MASK_NATS)
    allowed = (pairs > -_MASK_NATS).astype(pairs.dtype)
    counts = layout.sum(allowed, ROWS, fused=True)
    if not frame.logits.has_slack:
        return is_rough | (counts.min(0) < layout.shape[COLS])
    rows, cols = (counts > 0).sum(0), (layout.max(allowed, COLS) > 0).sum(0)  # padding has no pair
    strict_rows, strict_cols = ((frame.logits.unmatched(side) <= -_MASK_NATS).sum(0) for side in SIDES)
    has_holes = ((counts > 0) & (counts < cols)).any(0) | _has_stranded_line(layout, frame.logits, allowed)
    is_square = (strict_rows == rows) & (strict_cols == cols) & (rows == cols)
    is_tight = ((strict_rows >= cols) | (strict_cols >= rows)) & ~is_square
    return is_rough | ((strict_rows + strict_cols > 0) & (has_holes | is_tight))


def _has_stranded_line(layout: Layout, logits: Edges, allowed: Array) -> Array:
    stranded = [(layout.max(allowed, side) <= 0) & (logits.unmatched(side) <= -_MASK_NATS) for side in SIDES]
    return jnp.concatenate(stranded).any(0)


def by_structure(layout: Layout, logits: Edges, wanted: Array, keep_negligible: bool) -> Frame:
    """The heaviest matching gets logit 0, and no edge more. The offset is -inf without a matching."""
    best = find_heaviest(layout, logits, wanted)
    least = -jnp.inf if keep_negligible else -negligible_nats(layout.shape)
    blocks = find_blocks(layout, jax.tree.map(lambda x: (x > least) & best.feasible, best.logits), best.mates)
    kept = jax.tree.map(jnp.logical_or, within_blocks(layout, blocks, logits.has_slack), best.chosen)
    rest = jax.tree.map(lambda x, keep: where(best.feasible, where(keep, x, -jnp.inf), 0), best.logits, kept)
    return Frame(rest, best.shifts, where(best.feasible, best.offset, -jnp.inf), blocks)


def restore_slopes(layout: Layout, slopes: Edges, frame: Frame, row_shift: Array, col_shift: Array) -> Edges:
    """Slopes in the caller's weights, given a round's shifts: 0 between blocks, and within the dtype's range."""
    rows, cols = frame.shifts[ROWS] + row_shift, frame.shifts[COLS] + col_shift
    inside = within_blocks(layout, frame.blocks, slopes.has_slack)

    def restore(slope: Array, shift: Array, inside: Array) -> Array:
        return where(inside, jnp.minimum(jnp.exp(jnp.log(slope) - shift), jnp.finfo(slope.dtype).max), 0)

    pairs = restore(slopes.pairs, layout.spread(rows, ROWS) + layout.spread(cols, COLS), inside.pairs)
    if not slopes.has_slack:
        return Edges(pairs)
    return Edges(
        pairs,
        restore(slopes.rows, rows, inside.rows | (frame.logits.rows > -jnp.inf)),
        restore(slopes.cols, cols, inside.cols | (frame.logits.cols > -jnp.inf)),
    )
