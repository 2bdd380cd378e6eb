"""The heaviest one-to-one matching of a tile, by the Hungarian method in phases of wide steps.

A phase finds, for all rows at once, the cheapest way to a free column. It moves the prices so that those ways cost
nothing, and then all rows without a column set out along them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.primal_dual import UNMATCHED, PrimalDual, best_partners, of_mate, opening_prices
from jaxperm._problem.layouts import Dense, Layout, scatter, take
from jaxperm._problem.problem import ROWS, SIDES, Edges
from jaxperm._runtime.loops import while_loop
from jaxperm._runtime.platforms import MAX_SIDE_BY_SIDE, by_platform

_UNPLACED = -2  # in place of a mate: neither matched nor UNMATCHED yet


def search(layout: Layout, logits: Edges, wanted: Array) -> PrimalDual:
    rows, cols, is_free = opening_prices(layout, logits)
    mates = jnp.full(rows.shape, _UNPLACED, jnp.int32), jnp.where(is_free, UNMATCHED, _UNPLACED).astype(jnp.int32)
    state = PrimalDual((rows, cols), mates, wanted)
    for side in SIDES if logits.has_slack else (ROWS,):
        state = _place(layout, logits, state, side)
    return state


def _place(layout: Layout, logits: Edges, start: PrimalDual, side: int) -> PrimalDual:
    """Find a mate, or the price of staying unmatched, for every line of one side."""

    def waiting(state: PrimalDual) -> Array:
        return (state.mates[side] == _UNPLACED) & state.feasible

    def phase(carry: tuple[PrimalDual, Array]) -> tuple[PrimalDual, Array]:
        state, number = carry
        distance, step = _cheapest_ways(layout, logits, state, side, waiting(state), number)
        horizon = _horizon(distance, waiting(state))
        feasible = state.feasible & (horizon < jnp.inf)
        fall = jnp.where(feasible, jnp.minimum(distance, horizon), 0)
        prices = state.prices[side] - fall, state.prices[1 - side] + of_mate(fall, state.mates[1 - side], 0)
        mates = _walk(state.mates[side], state.mates[1 - side], step, feasible)
        return PrimalDual(_rows_first(prices, side), _rows_first(mates, side), feasible), number + 1

    return while_loop(lambda carry: waiting(carry[0]), phase, (start, jnp.uint32(1)), reads=logits)[0]


def _rows_first(pair: tuple[Array, Array], side: int) -> tuple[Array, Array]:
    return pair if side == ROWS else (pair[1], pair[0])


def _horizon(distance: Array, waiting: Array) -> Array:
    """No way longer than the longest that a waiting line needs can matter."""
    return jnp.where(waiting, distance, 0).max(0)


def _cheapest_ways(
    layout: Layout, logits: Edges, state: PrimalDual, side: int, waiting: Array, seed: Array
) -> tuple[Array, Array]:
    """For each line of a side, what it costs to end at a line without a mate, and the first step there or UNMATCHED."""
    other, own_prices, other_prices = 1 - side, state.prices[side], state.prices[1 - side]

    def relax_all(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A step of Bellman and Ford's method. The last of the three is the distance of each line that came nearer."""
        distance, step, _ = carry
        excess = jnp.maximum(
            layout.broadcast(own_prices, side) + layout.broadcast(other_prices, other) - logits.pairs, 0
        )
        gains = -(excess + layout.broadcast(of_mate(distance, state.mates[other], 0), other))
        best, partner = best_partners(layout, gains, side, seed)
        nearer = -best < distance
        distance = jnp.where(nearer, -best, distance)
        return distance, jnp.where(nearer, partner, step), jnp.where(nearer, distance, jnp.inf)

    def relax_nearest(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A step of Dijkstra's method, which reads one line of a dense matrix."""
        distance, step, news = carry
        nearest = jnp.argmin(news)
        mate = state.mates[side][nearest]
        entries = lax.dynamic_index_in_dim(logits.pairs, mate, other, keepdims=False, allow_negative_indices=False)
        offered = jnp.maximum(own_prices + other_prices[mate] - entries, 0) + distance[nearest]
        nearer = (offered < distance) & (mate >= 0)
        news = jnp.where(nearer, offered, jnp.where(jnp.arange(len(news)) == nearest, jnp.inf, news))
        return jnp.where(nearer, offered, distance), jnp.where(nearer, mate, step), news

    def settle(one_at_a_time: bool) -> tuple[Array, Array]:
        distance = jnp.full_like(own_prices, jnp.inf)
        if logits.has_slack:
            distance = jnp.maximum(own_prices - logits.unmatched(side), 0)
        start = distance, jnp.full(distance.shape, UNMATCHED, jnp.int32), jnp.full_like(distance, -1)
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
        return by_platform(lambda platform: settle(platform.on_cpu))
    return settle(False)


def _walk(own: Array, other: Array, step: Array, active: Array) -> tuple[Array, Array]:
    """Unplaced lines take their step, and displace lines that take theirs. Where ways meet, one goes on."""
    lines, target = lax.broadcasted_iota(jnp.int32, own.shape, 0), jnp.maximum(step, 0)

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own, winners, walking = carry
        bids = scatter("max", -1, len(other), target, jnp.where(walking & (step >= 0), lines, -1))
        winners = jnp.where(winners >= 0, winners, bids)
        arrives = walking & ((step == UNMATCHED) | (take(winners, target) == lines))
        holder = of_mate(winners, own, -1)
        displaced = (holder >= 0) & (holder != lines)
        return jnp.where(arrives, step, jnp.where(displaced, _UNPLACED, own)), winners, displaced

    start = own, jnp.full_like(other, -1), (own == _UNPLACED) & active
    own, winners, _ = while_loop(lambda carry: carry[2], move, start, reads=step)
    return own, jnp.where(winners >= 0, winners, other)
