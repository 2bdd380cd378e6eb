"""A matrix as the rounds see it: less a constant along each line, and without the edges that lie in no matching."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._input.problem import COLS, ROWS, SIDES, Edges
from jaxperm._structure.arithmetic import saturated
from jaxperm._structure.assignment import Heaviest, negligible_nats
from jaxperm._structure.blocks import OPEN, find_blocks, within_blocks
from jaxperm._structure.layouts import Layout, is_valid, line_max, shifted

# An entry this far below the largest of its lines is a mask. Sweeps alone would never close such a distance.
_MASK_NATS = 1e6


class Frame(NamedTuple):
    logits: Edges  # the original less the shifts
    shifts: tuple[Array, Array]  # of rows and of columns
    offset: Array  # the log-permanent of the original less that of `logits`; -inf or +inf where there is none
    remainder: Array  # the offset less the sum of the shifts
    blocks: tuple[Array, Array]  # a label for each row and column; edges between blocks have been dropped


def by_maxima(layout: Layout, logits: Edges) -> Frame:
    """In O(n m). The offset is +inf for a matrix that holds +inf, the mark of an invalid entry."""
    valid, pairs = is_valid(layout, logits), logits.pairs
    if layout.counts is not None:
        # Most copies of such a column stay unmatched. Any other shift than their logit would be multiplied by them.
        is_ample = (layout.counts > 2 * layout.shape[ROWS]) & jnp.isfinite(logits.cols)
        pairs -= layout.spread(jnp.where(is_ample, logits.cols, 0), COLS)
    rows = jnp.round(line_max(layout, pairs, logits.rows, ROWS))
    cols = jnp.round(line_max(layout, logits.pairs - layout.spread(rows, ROWS), logits.cols, COLS))
    if layout.counts is not None:
        cols = jnp.where(is_ample, logits.cols, cols)
    offset = jnp.where(valid, saturated(jnp.concatenate([rows, layout.all_lines(cols, COLS)]).sum(0)), jnp.inf)
    rest = jax.tree.map(lambda x: jnp.where(valid, x, 0), shifted(layout, logits, rows, cols))
    blocks = jnp.full_like(rows, OPEN, jnp.int32), jnp.full_like(cols, OPEN, jnp.int32)
    return Frame(rest, (rows, cols), offset, jnp.zeros_like(offset), blocks)


def needs_structure(layout: Layout, frame: Frame) -> Array:
    """Whether some edge might lie in no matching.

    By Hall's theorem that takes a set of lines that must be matched, and a block of forbidden pairs so large that it
    leaves them no more partners than they need. The most forbidden pairs in a row and in a column bound its sides.
    """
    logits = frame.logits
    # Shifts this large are rounded by more than the sweeps can make up for.
    is_rough = jnp.abs(frame.shifts[COLS]).max(0) > 1e3 * _MASK_NATS
    allowed = (logits.pairs > -_MASK_NATS).astype(logits.pairs.dtype)
    if not logits.has_slack:
        return is_rough | (layout.sum(allowed, ROWS).min(0) < layout.shape[COLS])
    partners = [layout.sum(allowed, side) for side in SIDES]
    is_strict = [logits.unmatched(side) <= -_MASK_NATS for side in SIDES]
    present = [(partners[side] > 0) | is_strict[side] for side in SIDES]  # padding is not
    (rows, cols), (strict_rows, strict_cols) = (
        [layout.all_lines(flags[side].astype(allowed.dtype), side).sum(0) for side in SIDES]
        for flags in (present, is_strict)
    )
    holes = sum(jnp.where(present[side], (cols, rows)[side] - partners[side], 0).max(0) for side in SIDES)
    is_square = (strict_rows == rows) & (strict_cols == cols) & (rows == cols)

    def is_tight(strict: Array, others: Array) -> Array:
        return (strict > 0) & ((holes >= others) | ((strict >= others) & ~is_square))

    return is_rough | is_tight(strict_rows, cols) | is_tight(strict_cols, rows)


def by_structure(layout: Layout, best: Heaviest, keep_negligible: bool) -> Frame:
    """The heaviest matching gets logit 0, and no edge more. The offset is -inf without a matching."""
    least = -jnp.inf if keep_negligible else -negligible_nats(layout)
    blocks = find_blocks(layout, jax.tree.map(lambda x: (x > least) & best.feasible, best.logits), best.mates)
    kept = jax.tree.map(jnp.logical_or, within_blocks(layout, blocks, best.logits.has_slack), best.chosen)
    rest = jax.tree.map(lambda x, keep: jnp.where(best.feasible, jnp.where(keep, x, -jnp.inf), 0), best.logits, kept)
    return Frame(rest, best.shifts, jnp.where(best.feasible, best.offset, -jnp.inf), best.remainder, blocks)


def restore_slopes(layout: Layout, slopes: Edges, frame: Frame, row_shift: Array, col_shift: Array) -> Edges:
    """Slopes in the caller's weights, given a round's shifts: 0 between blocks, and within the dtype's range."""
    rows, cols = frame.shifts[ROWS] + row_shift, frame.shifts[COLS] + col_shift
    inside = within_blocks(layout, frame.blocks, slopes.has_slack)

    def restore(slope: Array, shift: Array, inside: Array) -> Array:
        return jnp.where(inside, jnp.minimum(jnp.exp(jnp.log(slope) - shift), jnp.finfo(slope.dtype).max), 0)

    pairs = restore(slopes.pairs, layout.spread(rows, ROWS) + layout.spread(cols, COLS), inside.pairs)
    if not slopes.has_slack:
        return Edges(pairs)
    return Edges(
        pairs,
        restore(slopes.rows, rows, inside.rows | (frame.logits.rows > -jnp.inf)),
        restore(slopes.cols, cols, inside.cols | (frame.logits.cols > -jnp.inf)),
    )
