"""The k heaviest matchings of one dense matrix (Chegireddy and Hamacher, 1987).

The matchings are partitioned into subproblems, each with its best and its second best. The second best is the best with
the shortest cycle of its exchange graph carried out. The next in rank is the best of the seconds. Its subproblem splits
in two at a row where it differs from the first: one half forces the first's choice for that row, and one forbids it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.exchange_graph import column_nodes, exchange_costs, shortest_paths
from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem
from jaxperm._runtime.loops import repeat, while_loop
from jaxperm._runtime.trees import map_arrays

MAX_SIDE = 1024  # the smaller one
MAX_ENTRIES = 2**28  # k n m


class _Solution(NamedTuple):
    """The best matching of a subproblem."""

    costs: Edges  # reduced costs: at least 0, 0 in the matching, and inf for what the subproblem rules out
    mates: Array  # (n,) of the rows
    loss: Array  # () how much lighter it is than the heaviest of all; inf if the subproblem is empty


class _Subproblem(NamedTuple):
    best: _Solution
    gap: Array  # () how much lighter again the second best is
    row: Array  # () one at which the two differ


class _Queue(NamedTuple):
    """A priority queue of two levels, so that finding the next subproblem reads about 2 √k numbers."""

    subproblems: _Subproblem  # (k, ...)
    keys: Array  # (√k, √k) the loss of each one's second best
    least_keys: Array  # (√k,) of each row of the keys
    head_index: Array  # () of the subproblem to split next
    head: _Subproblem  # a copy of that, without which XLA would copy all the subproblems in each step


class _Paths(NamedTuple):
    distance: Array  # (nodes,)
    successor: Array  # (nodes,)
    has_changed: Array  # (nodes,)


class _Traversal(NamedTuple):
    is_visited: Array  # (nodes,)
    node: Array  # ()


def require_affordable(shape: tuple[int, ...], k: int) -> None:
    if min(shape) > MAX_SIDE or k * shape[0] * shape[1] > MAX_ENTRIES:
        raise ValueError(
            f"top_k costs k n³ in time and k n m in memory, so it stops at {MAX_SIDE:,} on the smaller side and at "
            f"k n m = {MAX_ENTRIES:,}; got k = {k:,} for {shape[0]:,} × {shape[1]:,}. Lower k, or split the matrix"
        )


def top_k(problem: Problem, k: int) -> tuple[Array, Array]:
    """`(k, n)` each row's column or UNMATCHED, and `(k,)` which of these matchings exist."""
    n, m = problem.shape
    best, _ = max_weight_matching(problem)
    costs = map_arrays(jnp.negative, best.snapped_logits())
    loss = jnp.where(best.feasible, 0, jnp.inf).astype(costs.pairs.dtype)
    if n <= m:
        row_mates = jnp.where(best.feasible, best.mates[ROWS], UNMATCHED)
        return _rank(_Solution(costs, row_mates, loss), k)

    # The exchange graph has a node for each row, so the smaller side takes their place.
    col_mates = jnp.where(best.feasible, best.mates[COLS], UNMATCHED)
    rows, exists = _rank(_Solution(costs.transposed(), col_mates, loss), k)
    cols = jax.vmap(column_nodes, (0, None))(rows, n)
    return jnp.where(cols == m, UNMATCHED, cols), exists


def _rank(best: _Solution, k: int) -> tuple[Array, Array]:
    """After k − 1 splits, the best matchings of the subproblems are the k heaviest, in order."""
    width = math.isqrt(k) + 1

    def split(step: Array, queue: _Queue) -> _Queue:
        solutions = map_arrays(lambda a, b: jnp.stack([a, b]), _force(queue.head), _forbid(queue.head))
        halves = jax.vmap(_with_second_best)(solutions)
        indices = jnp.stack([queue.head_index, step + 1])
        subproblems = map_arrays(lambda old, new: old.at[indices].set(new), queue.subproblems, halves)

        key_rows = indices // width
        keys = queue.keys.at[key_rows, indices % width].set(halves.best.loss + halves.gap)
        least_keys = queue.least_keys.at[key_rows].set(keys[key_rows].min(1))

        head_row = least_keys.argmin()
        head_index = (head_row * width + keys[head_row].argmin()).astype(jnp.int32)
        head = map_arrays(lambda x: x[head_index], subproblems)
        return _Queue(subproblems, keys, least_keys, head_index, head)

    root = _with_second_best(best)
    subproblems = map_arrays(lambda x: jnp.broadcast_to(x, (k, *x.shape)), root)
    keys = jnp.full_like(best.loss, jnp.inf, shape=(width, width)).at[0, 0].set(best.loss + root.gap)
    start = _Queue(subproblems, keys, keys[:, 0], jnp.int32(0), root)
    ranked = repeat(k - 1, split, start, reads=root).subproblems.best
    return ranked.mates, ranked.loss < jnp.inf


def _with_second_best(best: _Solution) -> _Subproblem:
    distances = shortest_paths(exchange_costs(best.costs, best.mates))
    cycle_lengths = jnp.diagonal(distances)[: len(best.mates)]
    return _Subproblem(best, cycle_lengths.min(), cycle_lengths.argmin())


def _chosen_edges(costs: Edges, mates: Array) -> Edges:
    n, m = costs.pairs.shape
    pairs = mates[:, None] == jnp.arange(m)
    if not costs.has_slack:
        return Edges(pairs)
    return Edges(pairs, mates == UNMATCHED, column_nodes(mates, m) == n)


def _rule_out(subproblem: _Subproblem, *, chosen: bool) -> Edges:
    """The costs, without the edge that the best matching has chosen for the row, or without all the row's others."""
    costs, mates, _ = subproblem.best
    is_row = jnp.arange(len(mates)) == subproblem.row
    is_chosen = _chosen_edges(costs, mates)
    pairs = jnp.where(is_row[:, None] & (is_chosen.pairs == chosen), jnp.inf, costs.pairs)
    if not costs.has_slack:
        return Edges(pairs)
    rows = jnp.where(is_row & (is_chosen.rows == chosen), jnp.inf, costs.rows)
    return Edges(pairs, rows, costs.cols)


def _force(subproblem: _Subproblem) -> _Solution:
    """The half in which the row keeps its choice. The best matching stays."""
    return subproblem.best._replace(costs=_rule_out(subproblem, chosen=False))


def _forbid(subproblem: _Subproblem) -> _Solution:
    """The half in which the row chooses otherwise. The second best becomes the best."""
    best, row = subproblem.best, subproblem.row
    exists = best.loss + subproblem.gap < jnp.inf
    distance, successor = _shortest_cycle(exchange_costs(best.costs, best.mates), row, exists)
    gap = jnp.where(exists, distance[row], 0)

    costs = _rule_out(subproblem, chosen=True)
    mates = _exchange_along(successor, costs, best.mates)
    costs = _update_duals(costs, best.mates, row, jnp.minimum(distance, gap))
    costs = map_arrays(lambda x, chosen: jnp.where(chosen, 0, jnp.maximum(x, 0)), costs, _chosen_edges(costs, mates))
    return _Solution(costs, mates, jnp.where(exists, best.loss + gap, jnp.inf))


def _exchange_along(successor: Array, costs: Edges, mates: Array) -> Array:
    """The mates, after each row on a cycle has taken its successor's column."""
    n, m = costs.pairs.shape
    successor = successor[:n]
    targets = mates[jnp.clip(successor, 0, n - 1)]
    if costs.has_slack:
        to_free_col = jnp.where(column_nodes(mates, m) == n, costs.pairs, jnp.inf)
        prefers_no_col = (mates >= 0) & (costs.rows < to_free_col.min(1))
        slack_targets = jnp.where(prefers_no_col, UNMATCHED, to_free_col.argmin(1))
        targets = jnp.where(successor < n, targets, slack_targets)
    return jnp.where(successor >= 0, targets, mates).astype(jnp.int32)


def _update_duals(costs: Edges, mates: Array, row: Array, distance: Array) -> Edges:
    """The costs under new duals, from each node's distance to `row`. They make the shortest cycle through it tight."""
    n, m = costs.pairs.shape
    nodes = column_nodes(mates, m)
    potential = distance.at[row].set(0)  # the row's column is where the cycle ends
    if not costs.has_slack:
        return Edges(costs.pairs + (potential[nodes] - distance[:, None]))

    # The slack node's dual stays 0, and with it those of the unmatched rows.
    is_unmatched = (mates == UNMATCHED) & (jnp.arange(n) != row)
    row_change = jnp.where(is_unmatched, 0, distance[:n] - potential[n])
    col_change = (potential - potential[n])[nodes]
    pairs = costs.pairs + (col_change - row_change[:, None])
    return Edges(pairs, costs.rows - row_change, costs.cols + col_change)


def _shortest_cycle(arcs: Array, source: Array, exists: Array) -> tuple[Array, Array]:
    """Each node's distance to `source`, whose own is the cycle's length; and the cycle's successors, else -1."""
    nodes = jnp.arange(len(arcs), dtype=jnp.int32)

    def bellman_ford_step(last: _Paths) -> _Paths:
        lengths = arcs + jnp.where(nodes == source, 0, last.distance)
        shortest = lengths.min(1)
        is_shorter = shortest < last.distance
        distance = jnp.where(is_shorter, shortest, last.distance)
        successor = jnp.where(is_shorter, lengths.argmin(1).astype(jnp.int32), last.successor)
        return _Paths(distance, successor, is_shorter)

    no_paths = _Paths(jnp.full_like(arcs[0], jnp.inf), nodes, jnp.ones_like(nodes, bool))
    paths = while_loop(lambda state: state.has_changed, bellman_ford_step, no_paths, reads=arcs)

    def is_at_new_node(state: _Traversal) -> Array:
        return exists & ~state.is_visited[state.node]

    def visit(state: _Traversal) -> _Traversal:
        return _Traversal(state.is_visited.at[state.node].set(True), paths.successor[state.node])

    start = _Traversal(jnp.zeros_like(nodes, bool), source.astype(jnp.int32))
    is_on_cycle = while_loop(is_at_new_node, visit, start, reads=arcs).is_visited
    return paths.distance, jnp.where(is_on_cycle, paths.successor, -1)
