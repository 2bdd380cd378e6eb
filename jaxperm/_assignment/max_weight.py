"""The maximum-weight matching of each matrix, and its logits less the dual variables that prove it so.

Subtracting u_i + v_j from each logit changes every matching's weight by one factor, and so no probability. With the
optimal duals it leaves no logit above 0, and 0 along the matching, so that sums over the result do not cancel.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment import hungarian, min_cost_flow
from jaxperm._assignment.primal_dual import SCALE, UNMATCHED, PrimalDual, from_columns, of_mate
from jaxperm._problem.arithmetic import finite_or_zero, split_sum, subtract_huge
from jaxperm._problem.layouts import Layout, is_valid, layout_of, shifted
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.batching import in_tiles_batch_last
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import select_active, while_loop
from jaxperm._runtime.trees import map_arrays

# Larger duals may have rounded away what decides the matching, so the search is repeated on the logits less them.
MAX_TRUSTED_DUAL = 256.0
_MAX_SEARCHES = 4
# The searches scale the logits down, which would flush the differences between those below the first number.
_TINY = 2.0**-80
_MAGNIFICATION = 2.0**48


class MaxWeightMatching(NamedTuple):
    """The shapes are for one matrix. The batch comes last from `match_tile`, and first from `max_weight_matching`."""

    logits: Edges  # the original less the shifts: at most about 0, and about 0 in the matching
    shifts: tuple[Array, Array]  # (n,) and (m,): the dual variables
    offset: Array  # () the log-permanent of the original less that of `logits`
    remainder: Array  # () the offset less the sum of the shifts, which is what rounding took from those
    mates: tuple[Array, Array]  # (n,) and (m,): each row's column and each column's row, or UNMATCHED
    chosen: Edges  # which edges make up the matching
    feasible: Array  # () False: no matching has positive weight, and the rest means nothing

    def snapped_logits(self) -> Edges:
        """Exactly 0 in the matching and nowhere more, for a caller that will magnify their rounding."""
        return map_arrays(lambda x, is_chosen: jnp.where(is_chosen, 0, jnp.minimum(x, 0)), self.logits, self.chosen)


class _Refinement(NamedTuple):
    reduced: Edges  # the logits less the duals so far, times SCALE
    matching: PrimalDual  # with the sum of the duals of all searches so far
    searches_left: Array  # (batch,)


def negligible_nats(layout: Layout) -> float:
    """All matchings through edges this far below their duals weigh together less than e^-40 of the heaviest."""
    if layout.counts is not None:
        return 40 + layout.shape[ROWS] * math.log(MAX_COPIES + 1)
    return 40 + min(layout.shape) * math.log(max(layout.shape) + 1)


@functools.partial(compiled, static_argnames="is_relative")
def max_weight_matching(problem: Problem, is_relative: bool = True) -> tuple[MaxWeightMatching, Array]:
    """`match_tile` for any batch shape. Also 0 for each matrix, or -inf without a matching, or NaN if invalid."""

    def solve(tile: Problem) -> tuple[MaxWeightMatching, Array]:
        logits = tile.marked_logits()
        layout = layout_of(tile)
        valid = is_valid(layout, logits)
        best = match_tile(layout, logits, valid, is_relative)
        return best, jnp.where(best.feasible, 0, nan_unless(valid, best.offset.dtype) - jnp.inf)

    return in_tiles_batch_last(solve, lax.stop_gradient(problem), len(problem.batch_shape), problem.footprint)


def best_assignment(problem: Problem) -> Array:
    """`(..., n)` each row's column. All are UNMATCHED where there is no matching."""
    best, _ = max_weight_matching(magnified(problem))
    return from_columns(best.mates[ROWS], problem.shape[COLS], best.feasible[..., None])


def magnified(given: Problem) -> Problem:
    """Matchings in the same order. Where all logits are tiny, but for masks and padding, those are scaled up."""
    problem = lax.stop_gradient(given)
    is_wanted = problem.largest(map_arrays(lambda x: jnp.where(jnp.abs(x) < 1, jnp.abs(x), 0), problem.edges)) < _TINY

    def magnify(logits: Array) -> Array:
        return jnp.where(per_matrix(is_wanted, logits) & (jnp.abs(logits) < _TINY), _MAGNIFICATION * logits, logits)

    return problem.with_edges(map_arrays(magnify, problem.edges))


def match_tile(layout: Layout, logits: Edges, wanted: Array, is_relative: bool = False) -> MaxWeightMatching:
    """Matrices that are not `wanted` take no step, and are marked infeasible.

    The matching is the best to within a small part of a nat, which is all that preconditioning needs. If `is_relative`,
    it is also the best to within a small part of its own logits, which takes one more copy of the matrix.
    """
    logits = map_arrays(lambda x: jnp.where(wanted, x, 0), logits)
    scaled, matching, _ = _search_with_refinement(layout, logits, wanted, is_relative)
    chosen = _chosen_edges(layout, logits, matching.mates)

    def unscale(entries: Array, is_chosen: Array) -> Array:
        """The limits bind only where logits near the dtype's end have left the duals no digit after the point."""
        lowest = jnp.where(is_chosen, -1, -jnp.inf)
        return jnp.minimum(jnp.maximum(entries / SCALE, lowest), 1)

    reduced = map_arrays(unscale, scaled, chosen)
    shifts = map_arrays(lambda duals: jnp.nan_to_num(duals / SCALE), matching.duals)

    original_terms = _chosen_logits(layout, logits, chosen)
    reduced_terms = _chosen_logits(layout, reduced, chosen)
    shifted_terms = _chosen_logits_less_shifts(layout, original_terms, logits, chosen, shifts, matching.mates)
    offset = split_sum(jnp.concatenate([original_terms, -reduced_terms]))
    remainder = split_sum(jnp.concatenate([shifted_terms, -reduced_terms]))
    return MaxWeightMatching(reduced, shifts, offset, remainder, matching.mates, chosen, matching.feasible)


def _search_with_refinement(layout: Layout, logits: Edges, wanted: Array, is_relative: bool) -> _Refinement:
    """Iterative refinement: search again on the logits less the duals, until the new duals are small."""
    search = hungarian.search if layout.counts is None else min_cost_flow.search

    def is_unfinished(state: _Refinement) -> Array:
        return state.searches_left > 0

    def refine(last: _Refinement) -> _Refinement:
        is_active = is_unfinished(last)
        found = search(layout, last.reduced, is_active)
        duals = map_arrays(lambda x: jnp.where(found.feasible, x, 0), found.duals)
        unit = _size_up_to_one(layout, logits, found.mates) if is_relative else 1
        needs_refining = jnp.abs(jnp.concatenate(duals)).max(0) > SCALE * MAX_TRUSTED_DUAL * unit
        accumulated = found._replace(duals=map_arrays(jnp.add, last.matching.duals, duals))
        return _Refinement(
            reduced=shifted(layout, last.reduced, duals[ROWS], duals[COLS]),
            matching=select_active(is_active, accumulated, last.matching),
            searches_left=jnp.where(needs_refining, last.searches_left - 1, 0),
        )

    n, m = layout.shape
    dtype = logits.pairs.dtype
    zeros = jnp.zeros((n, *wanted.shape), dtype), jnp.zeros((m, *wanted.shape), dtype)
    no_mates = map_arrays(lambda x: jnp.full(x.shape, UNMATCHED, jnp.int32), zeros)
    start = _Refinement(
        reduced=map_arrays(lambda x: SCALE * x, logits),
        matching=PrimalDual(zeros, no_mates, wanted),
        searches_left=jnp.where(wanted, jnp.int32(_MAX_SEARCHES), 0),
    )
    return while_loop(is_unfinished, refine, start, reads=(logits, wanted))


def _size_up_to_one(layout: Layout, logits: Edges, mates: tuple[Array, Array]) -> Array:
    """`(batch,)` the sum of the matched pairs' absolute logits, or 1 if that is less."""
    sizes = jnp.where(_chosen_edges(layout, logits, mates).pairs, jnp.minimum(jnp.abs(logits.pairs), 1), 0)
    return jnp.minimum(layout.sum_once(sizes, ROWS).sum(0), 1)


def _chosen_edges(layout: Layout, logits: Edges, mates: tuple[Array, Array]) -> Edges:
    is_mate = layout.broadcast(mates[ROWS], ROWS) == layout.index(logits.pairs, COLS)
    pairs = is_mate & (logits.pairs > -jnp.inf)
    if not logits.has_slack:
        return Edges(pairs)
    return Edges(pairs, mates[ROWS] == UNMATCHED, mates[COLS] == UNMATCHED)


def _chosen_logits(layout: Layout, logits: Edges, chosen: Edges) -> Array:
    """The terms of the matching's logit: `(n, batch)` for its pairs, and with slack n + m more for unmatched lines."""
    pairs = layout.max(jnp.where(chosen.pairs, logits.pairs, -jnp.inf), ROWS)
    if not logits.has_slack:
        return finite_or_zero(pairs)

    rows = jnp.where(chosen.rows, logits.rows, 0)
    cols = jnp.where(chosen.cols, logits.cols, 0)
    if layout.counts is not None:
        dtype = logits.pairs.dtype
        spare_copies = layout.counts.astype(dtype) - layout.sum_once(chosen.pairs.astype(dtype), COLS)
        cols = finite_or_zero(cols) * spare_copies
    return finite_or_zero(jnp.concatenate([pairs, rows, cols]))


def _chosen_logits_less_shifts(
    layout: Layout, terms: Array, logits: Edges, chosen: Edges, shifts: tuple[Array, Array], mates: tuple[Array, Array]
) -> Array:
    """`_chosen_logits` for the logits less the shifts, without making those. `terms` is that of the logits."""
    n = layout.shape[ROWS]
    pairs = subtract_huge(terms[:n], shifts[ROWS], of_mate(shifts[COLS], mates[ROWS], 0))
    pairs = jnp.where(mates[ROWS] >= 0, pairs, 0)
    if not logits.has_slack:
        return pairs
    shifted_lines = Edges(logits.pairs, logits.rows - shifts[ROWS], logits.cols - shifts[COLS])
    return _chosen_logits(layout, shifted_lines, chosen).at[:n].set(pairs)
