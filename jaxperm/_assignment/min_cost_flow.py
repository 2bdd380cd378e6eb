"""The maximum-weight matching of a tile whose columns have counts, as a minimum-cost flow.

There is a node for each column, and last a slack node, which holds the unmatched rows and takes up the spare copies of
columns. Each row is always assigned to the node where its profit, the logit less the node's dual, is highest. A node
with more rows and spare copies than its count has an excess, and one with fewer a deficit. Two steps take turns until
no node has either:

1. an auction, which moves many rows by one arc;
2. an augmentation along shortest paths, which takes at least one unit from an excess to a deficit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.primal_dual import UNMATCHED, PrimalDual, initial_duals, max_and_argmax
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.layouts import Layout, scatter, take
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, Edges, present
from jaxperm._runtime.loops import select, select_active, while_loop


class _Flow(NamedTuple):
    nodes: Array  # (n, batch) where each row is assigned
    spare: Array  # (m, batch) how many copies of each column are unmatched
    duals: Array  # (m + 1, batch) of the nodes; the slack node's is 0
    feasible: Array  # (batch,)


class _Phase(NamedTuple):
    flow: _Flow
    seed: Array  # () for breaking ties; it counts the phases


class _Paths(NamedTuple):
    """From each node, a path to a node with a deficit. Together the shortest ones form a forest."""

    distance: Array  # (m + 1, batch)
    parent: Array  # (m + 1, batch) the next node; negative at a root, and where there is no path
    row: Array  # (m + 1, batch) that moves to the parent; UNMATCHED where a spare copy does


class _Relaxation(NamedTuple):
    paths: _Paths
    has_changed: Array  # (m + 1, batch)


class _Iterate(NamedTuple):
    value: Array  # (m + 1, batch)
    has_changed: Array  # (m + 1, batch)


def search(layout: Layout, logits: Edges, wanted: Array) -> PrimalDual:
    """For logits with slack. Matrices that are not `wanted` take no step, and are marked infeasible."""

    def is_unbalanced(state: _Phase) -> Array:
        return state.flow.feasible & (_excess(layout, state.flow) != 0).any(0)

    def phase(state: _Phase) -> _Phase:
        flow = _auction(layout, logits, state.flow, state.seed)
        flow = _update_spare(layout, logits, flow)
        flow = _augment(layout, logits, flow, state.seed)
        flow = _update_spare(layout, logits, flow)
        return _Phase(select_active(is_unbalanced(state), flow, state.flow), state.seed + 1)

    start = _Phase(_initial_flow(layout, logits, wanted), jnp.uint32(1))
    flow = while_loop(is_unbalanced, phase, start, reads=logits).flow

    row_duals, _ = _own_and_other_profits(layout, _profits(layout, logits, flow.duals), flow.nodes)
    row_mates = jnp.where(flow.nodes == _slack_node(layout), UNMATCHED, flow.nodes)
    col_mates = jnp.where(flow.spare > 0, UNMATCHED, 0).astype(jnp.int32)
    return PrimalDual((row_duals, flow.duals[:-1]), (row_mates, col_mates), flow.feasible)


def _initial_flow(layout: Layout, logits: Edges, wanted: Array) -> _Flow:
    duals = _with_slack_node(initial_duals(layout, logits, ROWS).other, 0)
    profit, nodes = _best_nodes(layout, _profits(layout, logits, duals), jnp.uint32(0))
    feasible = wanted & (profit > -jnp.inf).all(0)
    spare = jnp.zeros_like(duals[1:], jnp.int32)
    return _update_spare(layout, logits, _Flow(nodes, spare, duals, feasible))


def _slack_node(layout: Layout) -> int:
    return layout.shape[COLS]


def _with_slack_node(of_columns: Array, of_slack_node: Array | float) -> Array:
    return jnp.concatenate([of_columns, jnp.full_like(of_columns[:1], of_slack_node)])


def _loads(layout: Layout, nodes: Array) -> Array:
    """How many rows each node has."""
    return scatter("add", 0, layout.shape[COLS] + 1, nodes, jnp.ones_like(nodes))


def _free_copies(layout: Layout, flow: _Flow) -> Array:
    """Each column's count less its rows, which may be negative."""
    return present(layout.counts) - _loads(layout, flow.nodes)[:-1]


def _excess(layout: Layout, flow: _Flow) -> Array:
    """For each node; negative for a deficit. The slack node's makes the sum 0."""
    excess = flow.spare - _free_copies(layout, flow)
    return _with_slack_node(excess, -excess.sum(0, dtype=jnp.int32))


def _cost_of_spare(logits: Edges, flow: _Flow) -> Array:
    """For each column, the reduced cost of leaving a copy unmatched."""
    return jnp.where(flow.spare > 0, 0, jnp.maximum(flow.duals[:-1] - logits.cols, 0))


def _update_spare(layout: Layout, logits: Edges, flow: _Flow) -> _Flow:
    """A column that can leave copies unmatched at no cost does so with all that no row takes."""
    free_copies = jnp.maximum(_free_copies(layout, flow), 0)
    return flow._replace(spare=jnp.where(_cost_of_spare(logits, flow) == 0, free_copies, 0))


def _profits(layout: Layout, logits: Edges, duals: Array) -> Edges:
    """Of each row at each column, and in `rows` at the slack node."""
    return Edges(logits.pairs - layout.broadcast(duals[:-1], COLS), logits.rows - duals[-1])


def _profit_at(layout: Layout, profits: Edges, nodes: Array) -> Array:
    """Each row's profit at one given node."""
    is_there = layout.index(profits.pairs, COLS) == layout.broadcast(nodes, ROWS)
    at_column = layout.max(jnp.where(is_there, profits.pairs, -jnp.inf), ROWS)
    return jnp.where(nodes == _slack_node(layout), profits.rows, at_column)


def _own_and_other_profits(layout: Layout, profits: Edges, nodes: Array) -> tuple[Array, Edges]:
    """Each row's profit where it is assigned, and the profits with that node ruled out."""
    own = finite_or_zero(_profit_at(layout, profits, nodes))
    is_own = layout.index(profits.pairs, COLS) == layout.broadcast(nodes, ROWS)
    at_columns = jnp.where(is_own, -jnp.inf, profits.pairs)
    at_slack_node = jnp.where(nodes == _slack_node(layout), -jnp.inf, profits.rows)
    return own, Edges(at_columns, at_slack_node)


def _best_nodes(layout: Layout, profits: Edges, seed: Array) -> tuple[Array, Array]:
    """Each row's highest profit, and the node that gives it."""
    at_column, column = max_and_argmax(layout, profits.pairs, ROWS, seed)
    highest = jnp.maximum(at_column, profits.rows)
    return highest, jnp.where(at_column > profits.rows, column, _slack_node(layout))


def _unsort(order: Array, flags: Array) -> Array:
    """Flags of the sorted rows, in the rows' own order."""
    return scatter("max", 0, len(order), order, flags.astype(jnp.int32)) > 0


def _auction(layout: Layout, logits: Edges, flow: _Flow, seed: Array) -> _Flow:
    """Each node raises its dual until as many rows as its excess profit as much elsewhere, and those move."""
    own, others = _own_and_other_profits(layout, _profits(layout, logits, flow.duals), flow.nodes)
    second_best = jnp.maximum(layout.max(others.pairs, ROWS), others.rows)
    margins = jnp.maximum(own - second_best, 0)

    # Sorted by node and then by margin, the rows to evict are the first of each node.
    positions = lax.broadcasted_iota(jnp.int32, own.shape, 0)
    loads = _loads(layout, flow.nodes)
    sorted_nodes, sorted_margins, order = lax.sort((flow.nodes, margins, positions), dimension=0, num_keys=2)
    starts = jnp.cumsum(loads, 0, dtype=jnp.int32) - loads
    ends = starts + _excess(layout, flow)
    is_evicted = (positions < take(ends, sorted_nodes)) & (sorted_margins < jnp.inf)

    increase = scatter("max", 0, len(loads), sorted_nodes, jnp.where(is_evicted, sorted_margins, 0))
    # The slack node stops where a column would leave its copies unmatched.
    slack_increase = jnp.minimum(increase[-1], _cost_of_spare(logits, flow).min(0))
    increase = _with_slack_node(increase[:-1], slack_increase)
    duals = flow.duals + (increase - increase[-1])

    own, others = _own_and_other_profits(layout, _profits(layout, logits, duals), flow.nodes)
    elsewhere, new_nodes = _best_nodes(layout, others, seed)
    moves = _unsort(order, is_evicted) & (elsewhere >= own)
    return flow._replace(nodes=jnp.where(moves, new_nodes, flow.nodes), duals=duals)


def _augment(layout: Layout, logits: Edges, flow: _Flow, seed: Array) -> _Flow:
    """The duals rise until the shortest paths from all excesses are tight, and each arc carries what it can."""
    node_count = layout.shape[COLS] + 1
    excess = _excess(layout, flow)
    paths = _shortest_paths(layout, logits, flow, excess, seed)
    cutoff = jnp.where(excess > 0, paths.distance, 0).max(0)
    feasible = flow.feasible & (cutoff < jnp.inf)
    increase = jnp.where(feasible, jnp.minimum(paths.distance, cutoff), 0)
    duals = flow.duals + (increase - increase[-1])

    # An arc carries its tied rows, or spare copies: those that a column has, or any number from the slack node.
    is_tied = _is_tied(layout, logits, flow, paths)
    tied_count = scatter("add", 0, node_count, flow.nodes, is_tied.astype(jnp.int32))
    carries_copies = paths.row == UNMATCHED
    capacity = jnp.where(carries_copies, _with_slack_node(flow.spare, MAX_COPIES), tied_count)
    capacity = jnp.where(feasible & (paths.parent >= 0), capacity, 0)
    parent = jnp.maximum(paths.parent, 0)
    sent = _push(excess, parent, capacity)

    moves = _first_tied_rows(flow.nodes, is_tied, tied_count, sent)
    nodes = jnp.where(moves, take(paths.parent, flow.nodes), flow.nodes)
    copies_sent = jnp.where(carries_copies, sent, 0)
    copies_received = scatter("add", 0, node_count, parent, copies_sent)
    spare = flow.spare + (copies_received - copies_sent)[:-1]
    return _Flow(nodes, spare, duals, feasible)


def _shortest_paths(layout: Layout, logits: Edges, flow: _Flow, excess: Array, seed: Array) -> _Paths:
    """Bellman–Ford in the residual graph, whose arcs move a row or a spare copy from one node to another."""
    node_count = layout.shape[COLS] + 1
    own, others = _own_and_other_profits(layout, _profits(layout, logits, flow.duals), flow.nodes)
    costs = Edges(jnp.maximum(layout.broadcast(own, ROWS) - others.pairs, 0), jnp.maximum(own - others.rows, 0))
    rows = lax.broadcasted_iota(jnp.int32, own.shape, 0)

    def by_moving_a_row(distance: Array) -> _Paths:
        negated_lengths = _profits(layout, Edges(-costs.pairs, -costs.rows), distance)
        negated, targets = _best_nodes(layout, negated_lengths, seed)
        lengths = -negated
        shortest = scatter("min", jnp.inf, node_count, flow.nodes, lengths)
        is_shortest = lengths <= take(shortest, flow.nodes)
        row = scatter("max", 0, node_count, flow.nodes, jnp.where(is_shortest, rows, 0))
        return _Paths(shortest, take(targets, row), row)

    def by_moving_a_copy(distance: Array) -> _Paths:
        from_columns = jnp.where(flow.spare > 0, distance[-1], jnp.inf)
        from_slack_node = _cost_of_spare(logits, flow) + distance[:-1]
        shortest = _with_slack_node(from_columns, from_slack_node.min(0))
        nearest_column = from_slack_node.argmin(0).astype(jnp.int32)
        parent = _with_slack_node(jnp.full_like(flow.spare, _slack_node(layout)), nearest_column)
        return _Paths(shortest, parent, jnp.int32(UNMATCHED))

    def relax(last: _Relaxation) -> _Relaxation:
        by_row = by_moving_a_row(last.paths.distance)
        by_copy = by_moving_a_copy(last.paths.distance)
        paths = select(by_copy.distance <= by_row.distance, by_copy, by_row)
        is_shorter = paths.distance < last.paths.distance
        return _Relaxation(select(is_shorter, paths, last.paths), is_shorter)

    distance = jnp.where(excess < 0, 0, jnp.full_like(flow.duals, jnp.inf))
    none = jnp.full_like(excess, UNMATCHED)
    start = _Relaxation(_Paths(distance, none, none), jnp.ones_like(excess, bool))
    return while_loop(lambda state: state.has_changed, relax, start, reads=(costs, flow)).paths


def _is_tied(layout: Layout, logits: Edges, flow: _Flow, paths: _Paths) -> Array:
    """Which rows can move to their node's parent as cheaply as the one on the shortest path."""
    profits = _profits(layout, logits, flow.duals)
    parents = take(jnp.maximum(paths.parent, 0), flow.nodes)
    own, _ = _own_and_other_profits(layout, profits, flow.nodes)
    costs = own - _profit_at(layout, profits, parents)

    row_on_path = take(paths.row, flow.nodes)
    cost_on_path = jnp.maximum(take(costs, jnp.maximum(row_on_path, 0)), 0)
    return (row_on_path != UNMATCHED) & (costs <= cost_on_path)


def _first_tied_rows(nodes: Array, is_tied: Array, tied_count: Array, sent: Array) -> Array:
    """Mark as many of each node's tied rows as it sends."""
    last_node = len(sent) - 1
    positions = lax.broadcasted_iota(jnp.int32, nodes.shape, 0)
    keys = jnp.where(is_tied, nodes, last_node + 1)
    sorted_nodes, order = lax.sort((keys, positions), dimension=0, num_keys=1)
    starts = jnp.cumsum(tied_count, 0, dtype=jnp.int32) - tied_count
    ends = starts + jnp.minimum(sent, tied_count)
    is_sent = (sorted_nodes <= last_node) & (positions < take(ends, jnp.minimum(sorted_nodes, last_node)))
    return _unsort(order, is_sent)


def _push(excess: Array, parent: Array, capacity: Array) -> Array:
    """What each node sends to its parent: its excess and what it receives, up to the bottleneck on its path."""

    def converge(update: Callable[[Array], Array]) -> Array:
        def step(last: _Iterate) -> _Iterate:
            value = update(last.value)
            return _Iterate(value, value != last.value)

        start = _Iterate(jnp.zeros_like(excess), jnp.ones_like(excess, bool))
        return while_loop(lambda state: state.has_changed, step, start, reads=(excess, parent, capacity)).value

    def update_bottleneck(bottleneck: Array) -> Array:
        return jnp.where(excess < 0, -excess, jnp.minimum(capacity, take(bottleneck, parent)))

    bottleneck = converge(update_bottleneck)

    def update_sent(sent: Array) -> Array:
        received = scatter("add", 0, len(sent), parent, sent)
        return jnp.where(excess < 0, 0, jnp.minimum(excess + received, bottleneck))

    return converge(update_sent)
