"""Preconditioning: subtract a constant from each row's and each column's logits, which changes no belief.

    log per exp(L) = log per exp(L_ij − a_i − b_j) + Σ a + Σ b

Every matrix starts with its row and column maxima. One that needs more gets the dual variables of its maximum-weight
matching, and loses the edges that lie in no matching: sweeps alone would take their beliefs to 0 very slowly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.dulmage_mendelsohn import OPEN, decompose, within_blocks
from jaxperm._assignment.max_weight import MaxWeightMatching, negligible_nats
from jaxperm._bp.converged.outputs import Outputs
from jaxperm._problem.arithmetic import saturated, split_sum
from jaxperm._problem.layouts import Layout, is_valid, line_max, shifted
from jaxperm._problem.problem import COLS, ROWS, Edges, present
from jaxperm._runtime.trees import map_arrays

# An entry this far below the largest of its lines is a mask. Sweeps alone would never close such a distance.
_MASK_NATS = 1e6
# Shifts above this are rounded by more than the sweeps can make up for.
_MAX_SHIFT = 1e9


class Preconditioned(NamedTuple):
    logits: Edges  # the original less the shifts
    shifts: tuple[Array, Array]  # (n, batch) and (m, batch)
    # (batch,) the original's log-permanent less that of `logits`. It is -inf without a matching, and +inf if invalid.
    offset: Array
    blocks: tuple[Array, Array]  # a label for each row and each column; edges between blocks have been dropped
    remainder: Array | None  # (batch,) the offset less the sum of the shifts
    mode: Array | None  # (n, batch) each row's column in the maximum-weight matching, once that is known

    def only(self, outputs: Outputs) -> "Preconditioned":
        """Without what these outputs do not need, since XLA cannot drop it from the solver's loops."""
        return self._replace(
            remainder=self.remainder if outputs.shifted_value else None, mode=self.mode if outputs.mode else None
        )


def precondition_by_maxima(layout: Layout, logits: Edges) -> Preconditioned:
    """In O(n m), for the logits of `Problem.marked_logits`."""
    rows, cols = _maxima(layout, logits)
    valid = is_valid(layout, logits)
    offset = split_sum(jnp.concatenate([rows, saturated(layout.all_lines(cols, COLS))]))
    return Preconditioned(
        logits=map_arrays(lambda x: jnp.where(valid, x, 0), shifted(layout, logits, rows, cols)),
        shifts=(rows, cols),
        offset=jnp.where(valid, offset, jnp.inf),
        blocks=(jnp.full_like(rows, OPEN, jnp.int32), jnp.full_like(cols, OPEN, jnp.int32)),
        remainder=jnp.zeros_like(offset),
        mode=jnp.zeros_like(rows, jnp.int32),
    )


def _maxima(layout: Layout, logits: Edges) -> tuple[Array, Array]:
    """Of the rows, and then of the columns in what is left. They are rounded to integers."""

    def of_rows(pairs: Array) -> Array:
        return jnp.round(line_max(layout, pairs, logits.unmatched_rows, ROWS))

    def of_cols(rows: Array) -> Array:
        return jnp.round(line_max(layout, logits.pairs - layout.broadcast(rows, ROWS), logits.unmatched_cols, COLS))

    if layout.counts is None:
        rows = of_rows(logits.pairs)
        return rows, of_cols(rows)
    # Most copies of an ample column stay unmatched. They would multiply the rounding of any shift but their own logit.
    is_ample = (layout.counts > 2 * layout.shape[ROWS]) & jnp.isfinite(logits.cols)
    rows = of_rows(logits.pairs - layout.broadcast(jnp.where(is_ample, logits.cols, 0), COLS))
    return rows, jnp.where(is_ample, logits.cols, of_cols(rows))


def precondition_by_matching(layout: Layout, best: MaxWeightMatching, keep_negligible: bool) -> Preconditioned:
    """The maximum-weight matching gets logit 0, and no edge more.

    Edges in no matching are dropped. Unless `keep_negligible`, so are those that lie only in matchings of no weight.
    """
    least = -jnp.inf if keep_negligible else -negligible_nats(layout)
    usable = map_arrays(lambda x: (x > least) & best.feasible, best.logits)
    blocks = decompose(layout, usable, best.mates)
    kept = map_arrays(jnp.logical_or, within_blocks(layout, blocks, best.logits.has_slack), best.chosen)

    def drop(logits: Array, is_kept: Array) -> Array:
        return jnp.where(best.feasible, jnp.where(is_kept, logits, -jnp.inf), 0)

    offset = jnp.where(best.feasible, best.offset, -jnp.inf)
    logits = map_arrays(drop, best.logits, kept)
    return Preconditioned(logits, best.shifts, offset, blocks, best.remainder, best.mates[ROWS])


def needs_matching(layout: Layout, by_maxima: Preconditioned) -> Array:
    """`(batch,)` whether the maxima will not do: they are too large, or some edge might lie in no matching."""
    is_rough = jnp.abs(by_maxima.shifts[COLS]).max(0) > _MAX_SHIFT
    allowed = (by_maxima.logits.pairs > -_MASK_NATS).astype(by_maxima.offset.dtype)
    if by_maxima.logits.has_slack:
        return is_rough | _may_have_tight_set(layout, by_maxima.logits, allowed)
    return is_rough | (layout.sum(allowed, ROWS).min(0) < layout.shape[COLS])


class _Census(NamedTuple):
    """Of one side's lines, with their copies and without padding."""

    size: Array  # (batch,) how many there are
    required: Array  # (batch,) how many must be matched
    least_degree: Array  # (batch,) the fewest allowed pairs that one has


def _may_have_tight_set(layout: Layout, logits: Edges, allowed: Array) -> Array:
    """By Hall's theorem, an edge in no matching takes a set of lines that must be matched and have no partner to spare.

    That set and the lines that it cannot reach span a block of forbidden pairs. The most forbidden pairs in a row and
    in a column bound the sides of such a block.
    """

    def census(side: int) -> _Census:
        degree = layout.sum(allowed, side)
        is_required = present(logits.unmatched(side)) <= -_MASK_NATS
        is_real = (degree > 0) | is_required
        return _Census(
            size=layout.all_lines(is_real.astype(degree.dtype), side).sum(0),
            required=layout.all_lines(is_required.astype(degree.dtype), side).sum(0),
            least_degree=jnp.where(is_real, degree, jnp.inf).min(0),
        )

    rows, cols = census(ROWS), census(COLS)
    block_sides = jnp.maximum(cols.size - rows.least_degree, 0) + jnp.maximum(rows.size - cols.least_degree, 0)
    is_perfect = (rows.required == rows.size) & (cols.required == cols.size) & (rows.size == cols.size)

    def is_tight(own: _Census, other: _Census) -> Array:
        takes_all = (own.required >= other.size) & ~is_perfect
        return (own.required > 0) & ((block_sides >= other.size) | takes_all)

    return is_tight(rows, cols) | is_tight(cols, rows)


def restore_gradient(layout: Layout, gradient: Edges, problem: Preconditioned, rows: Array, cols: Array) -> Edges:
    """A gradient in the weights less the problem's shifts and these further ones, as one in the caller's weights.

    It is 0 between blocks, and held within the dtype's range.
    """
    rows = problem.shifts[ROWS] + rows
    cols = problem.shifts[COLS] + cols
    inside = within_blocks(layout, problem.blocks, gradient.has_slack)

    def restore(entries: Array, shift: Array, is_inside: Array) -> Array:
        restored = jnp.minimum(jnp.exp(jnp.log(entries) - shift), jnp.finfo(entries.dtype).max)
        return jnp.where(is_inside, restored, 0)

    pairs = restore(gradient.pairs, layout.broadcast(rows, ROWS) + layout.broadcast(cols, COLS), inside.pairs)
    if not gradient.has_slack:
        return Edges(pairs)
    return Edges(
        pairs,
        restore(gradient.rows, rows, inside.rows | (problem.logits.rows > -jnp.inf)),
        restore(gradient.cols, cols, inside.cols | (problem.logits.cols > -jnp.inf)),
    )
