"""An order of the rows that keeps the frontier small, by a greedy search with restarts.

A column is open once some of its rows are placed, and until all are. The placed rows use column j with a probability of
about u_j = Σ_{placed i} B_ij, for the beliefs B. So about exp(H) states of the frontier matter, with

    H = Σ_j −u_j log u_j − (1 − u_j) log(1 − u_j)

The next row is the one that raises H least, among those that share a column with a placed row. A connected block is
therefore finished before the next begins. Of several such orders, the one with the least Σ exp(H) over its rows wins.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from jaxperm._problem.problem import Pattern
from jaxperm._runtime.loops import while_loop

# Nats of frontier entropy that a row is forgiven for each row placed since it became a candidate. With 0 the order is
# greedy, and with much it is breadth first. Each is tried twice. Chosen on boards and on meshes.
_AGE_BONUSES = (1.0, 0.03, 0.003, 0.0)
_UNPLACED = -1


class _Graph(NamedTuple):
    pattern: Pattern
    beliefs: Array  # (e,)
    has_edge: Array  # (n,) whether the row has a positive belief


class _PartialOrder(NamedTuple):
    positions: Array  # (n,) each row's place in the order, or `_UNPLACED`
    usage: Array  # (m,) u
    opened_at: Array  # (m,) the position of the column's first row; n until there is one
    log_cost: Array  # () log Σ exp(H) so far
    time: Array  # () the number of rows placed


class _Restarts(NamedTuple):
    best_positions: Array  # (n,)
    best_log_cost: Array  # ()
    last_positions: Array  # (n,)


def order_rows(pattern: Pattern, beliefs: Array) -> Array:
    """`(n,)` each row's position in the order, from the `(e,)` beliefs. A row without any belief gets -1."""
    n = pattern.shape[0]
    has_edge = jnp.zeros(n, bool).at[pattern.rows].max(beliefs > 0)
    graph = _Graph(pattern, beliefs, has_edge)
    row_count = has_edge.sum()

    def restart(last: _Restarts, age_bonus: Array) -> tuple[_Restarts, None]:
        # A block starts where the attempt before ended it, which is at its periphery.
        start_scores = -last.last_positions.astype(beliefs.dtype)
        order = _greedy_order(graph, row_count, age_bonus, start_scores)
        best_positions = jnp.where(order.log_cost < last.best_log_cost, order.positions, last.best_positions)
        return _Restarts(best_positions, jnp.minimum(order.log_cost, last.best_log_cost), order.positions), None

    zeros = jnp.zeros_like(pattern.rows, shape=n)
    start = _Restarts(zeros, jnp.full_like(beliefs[0], jnp.inf), zeros)
    restarts, _ = lax.scan(restart, start, jnp.array(2 * _AGE_BONUSES, beliefs.dtype))
    return restarts.best_positions


def _greedy_order(graph: _Graph, row_count: Array, age_bonus: Array, start_scores: Array) -> _PartialOrder:
    """Place `row_count` rows. Each block starts at its row with the least of the `(n,)` `start_scores`."""
    n, m = graph.pattern.shape
    empty = _PartialOrder(
        positions=jnp.full(n, _UNPLACED, jnp.int32),
        usage=jnp.zeros(m, graph.beliefs.dtype),
        opened_at=jnp.full(m, n, jnp.int32),
        log_cost=jnp.zeros_like(graph.beliefs[0]),
        time=jnp.int32(0),
    )
    place_row = functools.partial(_place_row, graph, age_bonus, start_scores)
    reads = (graph.pattern, graph.beliefs, start_scores)
    return while_loop(lambda order: order.time < row_count, place_row, empty, reads=reads)


def _place_row(graph: _Graph, age_bonus: Array, start_scores: Array, order: _PartialOrder) -> _PartialOrder:
    pattern, beliefs, has_edge = graph
    n = pattern.shape[0]
    entropy = _binary_entropy(order.usage)
    entropy_with_edge = _binary_entropy(order.usage[pattern.cols] + beliefs)
    entropy_change = jnp.zeros(n, beliefs.dtype).at[pattern.rows].add(entropy_with_edge - entropy[pattern.cols])

    col_opened_at = jnp.where(beliefs > 0, order.opened_at[pattern.cols], n)
    candidate_since = jnp.full(n, n, jnp.int32).at[pattern.rows].min(col_opened_at)
    is_unplaced = order.positions < 0
    is_candidate = (candidate_since < n) & is_unplaced
    scores = jnp.where(is_candidate, entropy_change + age_bonus * (candidate_since - order.time), jnp.inf)
    new_block_scores = jnp.where(has_edge & is_unplaced, start_scores, jnp.inf)
    row = jnp.argmin(jnp.where(is_candidate.any(), scores, new_block_scores))

    added_usage = jnp.zeros_like(order.usage).at[pattern.cols].add(jnp.where(pattern.rows == row, beliefs, 0))
    return _PartialOrder(
        positions=order.positions.at[row].set(order.time),
        usage=order.usage + added_usage,
        opened_at=jnp.where(added_usage > 0, jnp.minimum(order.opened_at, order.time), order.opened_at),
        log_cost=jnp.logaddexp(order.log_cost, entropy.sum()),
        time=order.time + 1,
    )


def _binary_entropy(probability: Array) -> Array:
    probability = jnp.clip(probability, 0, 1)
    return entr(probability) + entr(1 - probability)
