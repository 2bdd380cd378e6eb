"""The heaviest matching of a tile whose columns have counts, as a flow of least cost.

There is a node for each column, and a last one that holds the unmatched rows and hands out spare copies. Each row
always sits at the node where its logit less the node's price is highest. A node with too many has an excess. Two steps
take turns until none has: an auction, which moves many rows a short way, and a search that takes at least one to a node
with room.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.primal_dual import UNMATCHED, PrimalDual, best_partners, opening_prices
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.layouts import Layout, scatter, take
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, Edges
from jaxperm._runtime.loops import select, while_loop


class _Flow(NamedTuple):
    nodes: Array  # (n,) where each row sits
    spare: Array  # (m,) how many copies are unmatched
    prices: Array  # (m + 1,) of which the last is 0
    feasible: Array


def search(layout: Layout, logits: Edges, wanted: Array) -> PrimalDual:
    """For logits with slack."""
    prices = _with_last(opening_prices(layout, logits)[COLS], 0)
    best, nodes = _best_nodes(layout, _gains(layout, logits, prices), jnp.uint32(0))
    feasible = wanted & (best > -jnp.inf).all(0)

    def is_open(flow: _Flow) -> Array:
        return flow.feasible & (_excess(layout, flow) != 0).any(0)

    def phase(carry: tuple[_Flow, Array]) -> tuple[_Flow, Array]:
        flow, seed = carry
        moved = _settle(layout, logits, _auction(layout, logits, flow, seed))
        moved = _settle(layout, logits, _augment(layout, logits, moved, seed))
        return select(is_open(flow), moved, flow), seed + 1

    start = _settle(layout, logits, _Flow(nodes, jnp.zeros_like(prices[1:], jnp.int32), prices, feasible))
    flow = while_loop(lambda carry: is_open(carry[0]), phase, (start, jnp.uint32(1)), reads=logits)[0]
    rows = _own_gains(layout, _gains(layout, logits, flow.prices), flow.nodes)[0]
    mates = jnp.where(flow.nodes == layout.shape[COLS], UNMATCHED, flow.nodes), jnp.where(flow.spare > 0, UNMATCHED, 0)
    return PrimalDual((rows, flow.prices[:-1]), (mates[ROWS], mates[COLS].astype(jnp.int32)), flow.feasible)


def _with_last(columns: Array, last: Array | float) -> Array:
    return jnp.concatenate([columns, jnp.full_like(columns[:1], last)])


def _loads(layout: Layout, nodes: Array) -> Array:
    return scatter("add", 0, layout.shape[COLS] + 1, nodes, jnp.ones_like(nodes))


def _room(layout: Layout, flow: _Flow) -> Array:
    assert layout.counts is not None
    return layout.counts - _loads(layout, flow.nodes)[:-1]


def _excess(layout: Layout, flow: _Flow) -> Array:
    excess = flow.spare - _room(layout, flow)
    return _with_last(excess, -excess.sum(0, dtype=jnp.int32))


def _cost_of_sparing(logits: Edges, flow: _Flow) -> Array:
    return jnp.where(flow.spare > 0, 0, jnp.maximum(flow.prices[:-1] - logits.cols, 0))


def _settle(layout: Layout, logits: Edges, flow: _Flow) -> _Flow:
    """A column that can spare copies at no cost spares all that no row takes."""
    room = jnp.maximum(_room(layout, flow), 0)
    return flow._replace(spare=jnp.where(_cost_of_sparing(logits, flow) == 0, room, 0))


def _gains(layout: Layout, logits: Edges, prices: Array) -> Edges:
    return Edges(logits.pairs - layout.broadcast(prices[:-1], COLS), logits.rows - prices[-1])


def _own_gains(layout: Layout, gains: Edges, nodes: Array) -> tuple[Array, Edges]:
    """What each row gains where it sits, and the gains with that node ruled out."""
    is_own, is_free = layout.index(gains.pairs, COLS) == layout.broadcast(nodes, ROWS), nodes == layout.shape[COLS]
    own = jnp.where(is_free, gains.rows, layout.max(jnp.where(is_own, gains.pairs, -jnp.inf), ROWS))
    others = Edges(jnp.where(is_own, -jnp.inf, gains.pairs), jnp.where(is_free, -jnp.inf, gains.rows))
    return finite_or_zero(own), others


def _best_nodes(layout: Layout, gains: Edges, seed: Array) -> tuple[Array, Array]:
    best, col = best_partners(layout, gains.pairs, ROWS, seed)
    return jnp.maximum(best, gains.rows), jnp.where(best > gains.rows, col, layout.shape[COLS])


def _auction(layout: Layout, logits: Edges, flow: _Flow, seed: Array) -> _Flow:
    """Each node raises its price until its excess would as soon sit elsewhere."""
    own, others = _own_gains(layout, _gains(layout, logits, flow.prices), flow.nodes)
    regrets = jnp.maximum(own - jnp.maximum(layout.max(others.pairs, ROWS), others.rows), 0)
    places, loads = lax.broadcasted_iota(jnp.int32, own.shape, 0), _loads(layout, flow.nodes)
    nodes, regrets, order = lax.sort((flow.nodes, regrets, places), dimension=0, num_keys=2)
    ends = jnp.cumsum(loads, 0, dtype=jnp.int32) - loads + _excess(layout, flow)
    is_evicted = (places < take(ends, nodes)) & (regrets < jnp.inf)
    rises = scatter("max", 0, len(loads), nodes, jnp.where(is_evicted, regrets, 0))
    # The last node stops where a column would spare its copies.
    rises = _with_last(rises[:-1], jnp.minimum(rises[-1], _cost_of_sparing(logits, flow).min(0)))

    prices = flow.prices + (rises - rises[-1])
    own, others = _own_gains(layout, _gains(layout, logits, prices), flow.nodes)
    best, nodes = _best_nodes(layout, others, seed)
    moves = (scatter("max", 0, len(order), order, is_evicted.astype(jnp.int32)) > 0) & (best >= own)
    return flow._replace(nodes=jnp.where(moves, nodes, flow.nodes), prices=prices)


class _Tree(NamedTuple):
    """Each node's cheapest way to one with room."""

    distance: Array
    parent: Array  # the next node
    row: Array  # that moves there; UNMATCHED where a spare copy does
    has_changed: Array


def _cheapest_ways(layout: Layout, logits: Edges, flow: _Flow, excess: Array, seed: Array) -> _Tree:
    own, others = _own_gains(layout, _gains(layout, logits, flow.prices), flow.nodes)
    costs = Edges(jnp.maximum(layout.broadcast(own, ROWS) - others.pairs, 0), jnp.maximum(own - others.rows, 0))
    rows, last = lax.broadcasted_iota(jnp.int32, own.shape, 0), layout.shape[COLS]

    def relax(tree: _Tree) -> _Tree:
        """A step of Bellman and Ford's method."""
        gains, targets = _best_nodes(layout, _gains(layout, Edges(-costs.pairs, -costs.rows), tree.distance), seed)
        by_row = scatter("min", jnp.inf, last + 1, flow.nodes, -gains)
        row = scatter("max", 0, last + 1, flow.nodes, jnp.where(-gains <= take(by_row, flow.nodes), rows, 0))
        sparing = _cost_of_sparing(logits, flow) + tree.distance[:-1]
        by_copy = _with_last(jnp.where(flow.spare > 0, tree.distance[-1], jnp.inf), sparing.min(0))
        parent = _with_last(jnp.full_like(flow.spare, last), sparing.argmin(0).astype(jnp.int32))
        way = select(by_copy <= by_row, (by_copy, parent, jnp.int32(UNMATCHED)), (by_row, take(targets, row), row))
        is_nearer = way[0] < tree.distance
        return _Tree(*select(is_nearer, way, tree[:3]), is_nearer)

    distance, none = jnp.where(excess < 0, 0, jnp.full_like(flow.prices, jnp.inf)), jnp.full_like(excess, UNMATCHED)
    start = _Tree(distance, none, none, none == UNMATCHED)
    return while_loop(lambda tree: tree.has_changed, relax, start, reads=(costs, flow))


def _as_cheap(layout: Layout, logits: Edges, flow: _Flow, tree: _Tree) -> Array:
    """Which rows can move to their node's parent as cheaply as the one that the search found."""
    gains = _gains(layout, logits, flow.prices)
    parents = take(jnp.maximum(tree.parent, 0), flow.nodes)
    is_there = layout.index(gains.pairs, COLS) == layout.broadcast(parents, ROWS)
    by_pair = layout.max(jnp.where(is_there, gains.pairs, -jnp.inf), ROWS)
    costs = _own_gains(layout, gains, flow.nodes)[0] - jnp.where(parents == layout.shape[COLS], gains.rows, by_pair)
    found = take(tree.row, flow.nodes)
    return (found != UNMATCHED) & (costs <= jnp.maximum(take(costs, jnp.maximum(found, 0)), 0))


def _augment(layout: Layout, logits: Edges, flow: _Flow, seed: Array) -> _Flow:
    """The prices rise until the cheapest ways from all excesses cost nothing, and each arc carries what it can."""
    excess, last = _excess(layout, flow), layout.shape[COLS]
    tree = _cheapest_ways(layout, logits, flow, excess, seed)
    horizon = jnp.where(excess > 0, tree.distance, 0).max(0)
    feasible = flow.feasible & (horizon < jnp.inf)
    rises = jnp.where(feasible, jnp.minimum(tree.distance, horizon), 0)

    # An arc carries its tied rows, or spare copies: those that a column has, or any number from the last node.
    can_move = _as_cheap(layout, logits, flow, tree)
    tied = scatter("add", 0, last + 1, flow.nodes, can_move.astype(jnp.int32))
    capacity = jnp.where(tree.row == UNMATCHED, _with_last(flow.spare, MAX_COPIES), tied)
    capacity = jnp.where(feasible & (tree.parent >= 0), capacity, 0)
    sent = _bottlenecks(excess, jnp.maximum(tree.parent, 0), capacity)

    places = lax.broadcasted_iota(jnp.int32, flow.nodes.shape, 0)
    nodes, order = lax.sort((jnp.where(can_move, flow.nodes, last + 1), places), dimension=0, num_keys=1)
    ends = jnp.cumsum(tied, 0, dtype=jnp.int32) - tied + jnp.minimum(sent, tied)
    is_sent = (nodes <= last) & (places < take(ends, jnp.minimum(nodes, last)))
    moves = scatter("max", 0, len(order), order, is_sent.astype(jnp.int32)) > 0
    copies = jnp.where(tree.row == UNMATCHED, sent, 0)
    spare = flow.spare + (scatter("add", 0, last + 1, jnp.maximum(tree.parent, 0), copies) - copies)[:-1]
    nodes = jnp.where(moves, take(tree.parent, flow.nodes), flow.nodes)
    return _Flow(nodes, spare, flow.prices + (rises - rises[-1]), feasible)


def _bottlenecks(excess: Array, parent: Array, capacity: Array) -> Array:
    """What each node sends to its parent: its excess and what it receives, as far as its way to a root has room."""

    def settle(update: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            new = update(carry[0])
            return new, new != carry[0]

        return while_loop(lambda carry: carry[1], step, (start, start == start), reads=(excess, parent, capacity))[0]

    room = settle(lambda room: jnp.where(excess < 0, -excess, jnp.minimum(capacity, take(room, parent))), 0 * excess)

    def send(sent: Array) -> Array:
        received = scatter("add", 0, len(sent), parent, sent)
        return jnp.where(excess < 0, 0, jnp.minimum(excess + received, room))

    return settle(send, 0 * excess)
