"""The heaviest matching of each matrix of a tile, with the prices that prove it so.

This is the Hungarian method in phases of wide steps. A phase finds, for all rows at once, the cheapest way to a free
column. It moves the prices so that those ways cost nothing, and then all rows without a column set out along them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import select, while_loop
from jaxperm._batching.plans import MAX_SIDE_BY_SIDE, by_platform
from jaxperm._batching.stacks import in_lanes
from jaxperm._input.problem import COLS, ROWS, SIDES, Edges, Problem, per_matrix
from jaxperm._structure.layouts import Dense, Layout, is_valid, layout_of, line_max, scatter, shifted, take
from jaxperm._structure.sums import at_least, finite_or_zero, largest, where, whole_sum

FREE, _UNPLACED = -1, -2  # in place of a mate: unmatched for good, and not yet matched
# Prices are sums of logits, so they are kept scaled down by a power of two: finfo.min is a common mask.
_SCALE = 2.0**-24
# A column starts unmatched, with its unmatched logit as its price, unless that logit is below this.
_LOWEST_OPENING_PRICE = -32.0
# Larger prices may have rounded away what decides the matching, so the search is repeated on what they leave.
_MAX_TRUSTED_PRICE = 256.0
_MAX_SEARCHES = 4


class Heaviest(NamedTuple):
    logits: Edges  # the original less the shifts: at most about 0, and about 0 in the matching
    shifts: tuple[Array, Array]  # of rows and of columns
    offset: Array  # the log-permanent of the original less that of `logits`
    mates: tuple[Array, Array]  # each row's column and each column's row, or FREE
    chosen: Edges  # which edges make up the matching
    feasible: Array  # False: no matching has positive weight, and the rest means nothing


class _State(NamedTuple):
    """The two prices of a pair add up to its logit or more, and to no more in the matching.

    Likewise a line's price is at least its unmatched logit, and equal to it where the line is FREE.
    """

    prices: tuple[Array, Array]
    mates: tuple[Array, Array]
    feasible: Array


def negligible_nats(shape: tuple[int, ...]) -> float:
    """All matchings through edges this far below their prices weigh together less than e^-40 of the heaviest."""
    return 40 + min(shape) * math.log(max(shape) + 1)


def heaviest(problem: Problem) -> tuple[Heaviest, Array]:
    """`find_heaviest` for a problem of any batch shape, and which of its matrices are valid."""

    def solve(tile: Problem) -> tuple[Heaviest, Array]:
        logits, layout = tile.marked_logits(), layout_of(tile.edges.pairs, tile.pattern)
        valid = is_valid(layout, logits)
        return find_heaviest(layout, logits, valid), valid

    return in_lanes(solve, lax.stop_gradient(problem), len(problem.batch_shape), problem.pair_shape)


def tightened(problem: Problem) -> tuple[Problem, Array]:
    """A problem in logits less its prices, so that sums over it do not cancel; and what that takes from its value.

    It follows the original's entries to every order. A matrix that is invalid or has no matching is left as it is.
    """
    best = heaviest(problem)[0]

    def follow(entries: Array, reduced: Array) -> Array:
        finite = jnp.where(jnp.isfinite(entries), entries, 0)
        return jnp.where(per_matrix(best.feasible, entries), reduced + (finite - lax.stop_gradient(finite)), entries)

    edges = jax.tree.map(follow, problem.edges, best.logits)
    return problem.with_edges(edges), jnp.where(best.feasible, best.offset, 0)


@jax.jit
def find_heaviest(layout: Layout, logits: Edges, wanted: Array) -> Heaviest:
    """Lanes that are not `wanted` take no step, and are marked infeasible."""
    logits = jax.tree.map(lambda x: where(wanted, x, 0), logits)

    def refine(carry: tuple[Edges, _State, Array]) -> tuple[Edges, _State, Array]:
        rest, last, searches = carry
        found = _search(layout, rest, searches > 0)
        prices = jax.tree.map(lambda x: where(found.feasible, x, 0), found.prices)
        is_rough = largest(jnp.abs(jnp.concatenate(prices))) > _SCALE * _MAX_TRUSTED_PRICE
        found = found._replace(prices=jax.tree.map(jnp.add, last.prices, prices))
        return shifted(layout, rest, *prices), select(searches > 0, found, last), where(is_rough, searches - 1, 0)

    zeros = tuple(jnp.zeros((size, *wanted.shape), logits.pairs.dtype) for size in layout.shape)
    blank = _State(zeros, jax.tree.map(lambda x: jnp.full(x.shape, FREE, jnp.int32), zeros), wanted)  # type: ignore[arg-type]
    start = jax.tree.map(lambda x: _SCALE * x, logits), blank, where(wanted, jnp.int32(_MAX_SEARCHES), 0)
    rest, best, _ = while_loop(lambda carry: carry[2] > 0, refine, start, reads=(logits, wanted))

    # The limits bind only where logits near the dtype's end have left the prices no digit after the point.
    chosen = _chosen_edges(layout, logits, best.mates)
    rest = jax.tree.map(
        lambda x, kept: jnp.minimum(jnp.maximum(x / _SCALE, jnp.where(kept, -1, -jnp.inf)), 1), rest, chosen
    )
    paid = jnp.concatenate([_in_matching(layout, logits, chosen), -_in_matching(layout, rest, chosen)])
    shifts = jax.tree.map(lambda x: jnp.nan_to_num(x / _SCALE), best.prices)
    return Heaviest(rest, shifts, whole_sum(paid), best.mates, chosen, best.feasible)


def _chosen_edges(layout: Layout, logits: Edges, mates: tuple[Array, Array]) -> Edges:
    pairs = (layout.spread(mates[ROWS], ROWS) == layout.index(logits.pairs, COLS)) & (logits.pairs > -jnp.inf)
    return Edges(pairs, *(mate == FREE for mate in mates)) if logits.has_slack else Edges(pairs)


def _in_matching(layout: Layout, logits: Edges, chosen: Edges) -> Array:
    pairs, *lines = jax.tree.leaves(jax.tree.map(lambda x, kept: where(kept, x, 0), logits, chosen))
    return finite_or_zero(jnp.concatenate([layout.sum(pairs, ROWS, fused=True), *lines]))


def _search(layout: Layout, logits: Edges, wanted: Array) -> _State:
    rows = line_max(layout, logits.pairs, logits.rows, ROWS)
    cols = line_max(layout, logits.pairs - layout.spread(rows, ROWS), logits.cols, COLS)
    mates = [jnp.full(line.shape, _UNPLACED, jnp.int32) for line in (rows, cols)]
    if logits.has_slack:
        opens_free = logits.cols > _SCALE * _LOWEST_OPENING_PRICE
        cols, mates[COLS] = where(opens_free, logits.cols, cols), where(opens_free, FREE, mates[COLS])
        rows = line_max(layout, logits.pairs - layout.spread(cols, COLS), logits.rows, ROWS)
    state = _State((rows, cols), (mates[ROWS], mates[COLS]), wanted)
    for side in SIDES if logits.has_slack else (ROWS,):
        state = _place(layout, logits, state, side)
    return state


def _place(layout: Layout, logits: Edges, start: _State, side: int) -> _State:
    """Find a mate, or the price of staying unmatched, for every line of one side."""

    def waiting(state: _State) -> Array:
        return (state.mates[side] == _UNPLACED) & state.feasible

    def phase(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, number = carry
        distance, step = _cheapest_ways(layout, logits, state, side, waiting(state), number)
        horizon = _horizon(distance, waiting(state))
        feasible = state.feasible & (horizon < jnp.inf)
        fall = where(feasible, jnp.minimum(distance, horizon), 0)
        prices = state.prices[side] - fall, state.prices[1 - side] + _of_mate(fall, state.mates[1 - side], 0)
        mates = _walk(state.mates[side], state.mates[1 - side], step, feasible)
        return _State(_rows_first(prices, side), _rows_first(mates, side), feasible), number + 1

    return while_loop(lambda carry: waiting(carry[0]), phase, (start, jnp.uint32(1)), reads=logits)[0]


def _rows_first(pair: tuple[Array, Array], side: int) -> tuple[Array, Array]:
    return pair if side == ROWS else (pair[1], pair[0])


def _of_mate(values: Array, mates: Array, default: float) -> Array:
    return where(mates >= 0, take(values, jnp.maximum(mates, 0)), default)


def _horizon(distance: Array, waiting: Array) -> Array:
    """No way longer than the longest that a waiting line needs can matter."""
    return largest(where(waiting, distance, 0))


def _cheapest_ways(
    layout: Layout, logits: Edges, state: _State, side: int, waiting: Array, seed: Array
) -> tuple[Array, Array]:
    """For each line of a side, what it costs to end at a line without a mate, and the first step there or FREE."""
    other, own_prices, other_prices = 1 - side, state.prices[side], state.prices[1 - side]
    # Ties are broken differently in each line and phase, or all lines of a 0/1 matrix would go the same way.
    noise = (lax.broadcasted_iota(jnp.uint32, own_prices.shape, 0) + 40_503 * seed) * jnp.uint32(2_654_435_761)
    noise = (noise >> (32 - max(1, (layout.shape[other] - 1).bit_length()))).astype(jnp.int32)

    def relax_all(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A step of Bellman and Ford's method. The last of the three is the distance of each line that came nearer."""
        distance, step, _ = carry
        excess = at_least(layout.spread(own_prices, side) + layout.spread(other_prices, other) - logits.pairs, 0)
        gains = -(excess + layout.spread(_of_mate(distance, state.mates[other], 0), other))
        best = layout.max(gains, side)
        keys = where(gains >= layout.spread(best, side), layout.index(gains, other) ^ layout.spread(noise, side), -1)
        nearer = -best < distance
        distance = where(nearer, -best, distance)
        return distance, where(nearer, layout.max(keys, side) ^ noise, step), where(nearer, distance, jnp.inf)

    def relax_nearest(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A step of Dijkstra's method, which reads one line of a dense matrix."""
        distance, step, news = carry
        nearest = jnp.argmin(news)
        mate = state.mates[side][nearest]
        entries = lax.dynamic_index_in_dim(logits.pairs, mate, other, keepdims=False, allow_negative_indices=False)
        offered = at_least(own_prices + other_prices[mate] - entries, 0) + distance[nearest]
        nearer = (offered < distance) & (mate >= 0)
        news = where(nearer, offered, where(jnp.arange(len(news)) == nearest, jnp.inf, news))
        return where(nearer, offered, distance), where(nearer, mate, step), news

    def settle(one_at_a_time: bool) -> tuple[Array, Array]:
        distance = jnp.full_like(own_prices, jnp.inf)
        if logits.has_slack:
            distance = at_least(own_prices - logits.unmatched(side), 0)
        start = distance, jnp.full(distance.shape, FREE, jnp.int32), jnp.full_like(distance, -1)
        if one_at_a_time:
            distance, step, _ = relax_all(start)
            start = distance, step, distance
        return while_loop(
            lambda carry: carry[2] < _horizon(carry[0], waiting),
            relax_nearest if one_at_a_time else relax_all,
            start,
            reads=(logits, state),
        )[:2]

    # A way can be n steps long. On one large matrix, a CPU cannot afford to read all of it for each.
    if isinstance(layout, Dense) and waiting.ndim == 1 and max(layout.shape) > MAX_SIDE_BY_SIDE:
        return by_platform(lambda plan: settle(plan.on_cpu))
    return settle(False)


def _walk(own: Array, other: Array, step: Array, active: Array) -> tuple[Array, Array]:
    """Unplaced lines take their step, and displace lines that take theirs. Where ways meet, one goes on."""
    lines, target = lax.broadcasted_iota(jnp.int32, own.shape, 0), jnp.maximum(step, 0)

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own, winners, walking = carry
        bids = scatter("max", -1, len(other), target, where(walking & (step >= 0), lines, -1))
        winners = where(winners >= 0, winners, bids)
        arrives = walking & ((step == FREE) | (take(winners, target) == lines))
        holder = _of_mate(winners, own, -1)
        displaced = (holder >= 0) & (holder != lines)
        return where(arrives, step, where(displaced, _UNPLACED, own)), winners, displaced

    start = own, jnp.full_like(other, -1), (own == _UNPLACED) & active
    own, winners, _ = while_loop(lambda carry: carry[2], move, start, reads=step)
    return own, where(winners >= 0, winners, other)
