"""The heaviest matching of each matrix of a tile, with the prices that prove it so."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment import hungarian, min_cost_flow
from jaxperm._assignment.primal_dual import SCALE, UNMATCHED, PrimalDual, of_mate
from jaxperm._problem.arithmetic import finite_or_zero, subtract_huge, whole_sum
from jaxperm._problem.layouts import Layout, is_valid, layout_of, shifted
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, Edges, Problem, per_matrix
from jaxperm._runtime.batching import in_tiles_batch_last, over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import only_if, select, while_loop

# Larger prices may have rounded away what decides the matching, so the search is repeated on what they leave.
_MAX_TRUSTED_PRICE = 256.0
_MAX_SEARCHES = 4


class MaxWeightMatching(NamedTuple):
    logits: Edges  # the original less the shifts: at most about 0, and about 0 in the matching
    shifts: tuple[Array, Array]  # of rows and of columns
    offset: Array  # the log-permanent of the original less that of `logits`
    remainder: Array  # the offset less the sum of the shifts, which is what rounding took from those
    mates: tuple[Array, Array]  # each row's column and each column's row, or UNMATCHED
    chosen: Edges  # which edges make up the matching
    feasible: Array  # False: no matching has positive weight, and the rest means nothing


def negligible_nats(layout: Layout) -> float:
    """All matchings through edges this far below their prices weigh together less than e^-40 of the heaviest."""
    if layout.counts is not None:
        return 40 + layout.shape[ROWS] * math.log(MAX_COPIES + 1)
    return 40 + min(layout.shape) * math.log(max(layout.shape) + 1)


@compiled
def max_weight_matching(problem: Problem) -> tuple[MaxWeightMatching, Array]:
    """`match_tile` for a problem of any batch shape, and which of its matrices are valid."""

    def solve(tile: Problem) -> tuple[MaxWeightMatching, Array]:
        logits, layout = tile.marked_logits(), layout_of(tile)
        valid = is_valid(layout, logits)
        return match_tile(layout, logits, valid), valid

    return in_tiles_batch_last(solve, lax.stop_gradient(problem), len(problem.batch_shape), problem.pair_shape)


def reduce_by_duals(problem: Problem) -> tuple[Problem, Array]:
    """A problem in logits less its prices, so that sums over it do not cancel; and what that takes from its value.

    It follows the original's entries to every order. A matrix that is invalid or has no matching is left as it is.
    """
    best = max_weight_matching(problem)[0]

    def follow(entries: Array, reduced: Array) -> Array:
        return jnp.where(per_matrix(best.feasible, entries), _following(entries, reduced), entries)

    edges = jax.tree.map(follow, problem.edges, best.logits)
    return problem.with_edges(edges), jnp.where(best.feasible, best.offset, 0)


def subtract_shifts(problem: Problem, rows: Array, cols: Array) -> Problem:
    """A problem in logits less a constant along each line, which changes no probability."""
    edges, (rows, cols) = problem.edges, lax.stop_gradient((rows, cols))
    pairs = subtract_huge(edges.pairs, problem.broadcast(rows, ROWS), problem.broadcast(cols, COLS))
    return problem.with_edges(Edges(pairs, edges.rows - rows, edges.cols - cols) if edges.has_slack else Edges(pairs))


def reduce_by_duals_if_large(problem: Problem) -> Problem:
    """`reduce_by_duals`, which searches only a stack that has a logit large enough to cancel in a sum."""

    def reduce(flat: Problem) -> Edges:
        is_large = jax.tree.map(lambda x: (jnp.abs(x) > _MAX_TRUSTED_PRICE) & (x > -jnp.inf), flat.edges)
        return only_if(flat.total(is_large).any(), lambda _: reduce_by_duals(flat)[0].edges, flat.edges, reads=flat)

    reduced = over_batch(reduce, lax.stop_gradient(problem), len(problem.batch_shape))
    return problem.with_edges(jax.tree.map(_following, problem.edges, reduced))


def _following(entries: Array, values: Array) -> Array:
    """The values, with the derivatives of the entries."""
    finite = finite_or_zero(entries)
    return values + (finite - lax.stop_gradient(finite))


def match_tile(layout: Layout, logits: Edges, wanted: Array) -> MaxWeightMatching:
    """Lanes that are not `wanted` take no step, and are marked infeasible."""
    logits = jax.tree.map(lambda x: jnp.where(wanted, x, 0), logits)

    def refine(carry: tuple[Edges, PrimalDual, Array]) -> tuple[Edges, PrimalDual, Array]:
        rest, last, searches = carry
        found = (hungarian if layout.counts is None else min_cost_flow).search(layout, rest, searches > 0)
        prices = jax.tree.map(lambda x: jnp.where(found.feasible, x, 0), found.prices)
        is_rough = jnp.abs(jnp.concatenate(prices)).max(0) > SCALE * _MAX_TRUSTED_PRICE
        found = found._replace(prices=jax.tree.map(jnp.add, last.prices, prices))
        return shifted(layout, rest, *prices), select(searches > 0, found, last), jnp.where(is_rough, searches - 1, 0)

    zeros = tuple(jnp.zeros((size, *wanted.shape), logits.pairs.dtype) for size in layout.shape)
    blank = PrimalDual(zeros, jax.tree.map(lambda x: jnp.full(x.shape, UNMATCHED, jnp.int32), zeros), wanted)  # type: ignore[arg-type]
    start = jax.tree.map(lambda x: SCALE * x, logits), blank, jnp.where(wanted, jnp.int32(_MAX_SEARCHES), 0)
    rest, best, _ = while_loop(lambda carry: carry[2] > 0, refine, start, reads=(logits, wanted))

    # The limits bind only where logits near the dtype's end have left the prices no digit after the point.
    chosen = _chosen_edges(layout, logits, best.mates)
    rest = jax.tree.map(
        lambda x, kept: jnp.minimum(jnp.maximum(x / SCALE, jnp.where(kept, -1, -jnp.inf)), 1), rest, chosen
    )
    shifts = jax.tree.map(lambda x: jnp.nan_to_num(x / SCALE), best.prices)
    paid, left = _in_matching(layout, logits, chosen), _in_matching(layout, rest, chosen)
    unpaid = _less_shifts_in_matching(layout, paid, logits, chosen, shifts, best.mates)
    offset, remainder = (whole_sum(jnp.concatenate([x, -left])) for x in (paid, unpaid))
    return MaxWeightMatching(rest, shifts, offset, remainder, best.mates, chosen, best.feasible)


def _less_shifts_in_matching(
    layout: Layout, paid: Array, logits: Edges, chosen: Edges, shifts: tuple[Array, Array], mates: tuple[Array, Array]
) -> Array:
    """`_in_matching` for the logits less the shifts, without making those."""
    by_pair = subtract_huge(paid[: layout.shape[ROWS]], shifts[ROWS], of_mate(shifts[COLS], mates[ROWS], 0))
    by_pair = jnp.where(mates[ROWS] >= 0, by_pair, 0)
    if not logits.has_slack:
        return by_pair
    lines = Edges(logits.pairs, logits.rows - shifts[ROWS], logits.cols - shifts[COLS])
    return _in_matching(layout, lines, chosen).at[: layout.shape[ROWS]].set(by_pair)


def _chosen_edges(layout: Layout, logits: Edges, mates: tuple[Array, Array]) -> Edges:
    pairs = (layout.broadcast(mates[ROWS], ROWS) == layout.index(logits.pairs, COLS)) & (logits.pairs > -jnp.inf)
    return Edges(pairs, *(mate == UNMATCHED for mate in mates)) if logits.has_slack else Edges(pairs)


def _in_matching(layout: Layout, logits: Edges, chosen: Edges) -> Array:
    lines = jax.tree.leaves(jax.tree.map(lambda x, kept: jnp.where(kept, x, 0), logits[1:], chosen[1:]))
    if layout.counts is not None:
        spare = layout.counts.astype(logits.pairs.dtype) - layout.sum_once(
            chosen.pairs.astype(logits.pairs.dtype), COLS
        )
        lines[COLS] = finite_or_zero(lines[COLS]) * spare
    return finite_or_zero(jnp.concatenate([layout.max(jnp.where(chosen.pairs, logits.pairs, -jnp.inf), ROWS), *lines]))
