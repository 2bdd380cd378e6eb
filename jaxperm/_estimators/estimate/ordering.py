"""An order of the rows that keeps the frontier small, by a greedy search with restarts.

A column is open once some of its rows are placed, and until all are. The placed rows use column j with a probability of
about u_j = Σ_{placed i} B_ij, for the beliefs B. So about exp(H) states of the frontier matter, with

    H = Σ_j −u_j log u_j − (1 − u_j) log(1 − u_j)

The next row is the one that raises H least, among those that share a column with a placed row. Of several such orders,
the one with the least Σ exp(H) over its rows wins. All connected blocks are searched at once, each for its own order,
so the cost is the number of edges times the number of rows in the largest block.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from jaxperm._assignment.components import connected_blocks
from jaxperm._problem.layouts import EdgeList, gather, is_best_of_group, scatter
from jaxperm._problem.problem import COLS, ROWS, Pattern
from jaxperm._runtime.loops import repeat

# Nats of frontier entropy that a row is forgiven for each row placed since it became a candidate. With 0 the order is
# greedy, and with much it is breadth first. Each is tried twice. Chosen on boards and on meshes.
_AGE_BONUSES = (1.0, 0.03, 0.003, 0.0)
_UNPLACED = -1


class Order(NamedTuple):
    positions: Array  # (n,) of the rows. Those of a block follow each other
    log_states: Array  # () the logarithm of the mean of exp(H), in the hardest block


class _Graph(NamedTuple):
    pattern: Pattern
    beliefs: Array  # (e,)
    blocks: tuple[Array, Array]  # (n,) and (m,) each line's label, which is below n + m


class _PartialOrder(NamedTuple):
    positions: Array  # (n,) each row's place in its block's order, or `_UNPLACED`
    usage: Array  # (m,) u
    opened_at: Array  # (m,) the position of the column's first row; n until there is one
    log_cost: Array  # (n + m,) each block's log Σ exp(H) so far


class _Restarts(NamedTuple):
    best_positions: Array  # (n,)
    best_log_cost: Array  # (n + m,)
    last_positions: Array  # (n,)


def order_rows(pattern: Pattern, beliefs: Array) -> Order:
    """From the `(e,)` beliefs."""
    n, m = pattern.shape
    graph = _Graph(pattern, beliefs, connected_blocks(EdgeList((n, m), pattern=pattern), beliefs > 0))
    block = graph.blocks[ROWS]
    sizes = scatter("add", 0, n + m, block, jnp.ones_like(block))
    empty = _PartialOrder(
        positions=jnp.full(n, _UNPLACED, jnp.int32),
        usage=jnp.zeros(m, beliefs.dtype),
        opened_at=jnp.full(m, n, jnp.int32),
        log_cost=jnp.zeros(n + m, beliefs.dtype),
    )

    def restart(attempt: Array, last: _Restarts) -> _Restarts:
        # A block starts where the attempt before ended it, which is at its periphery.
        start_scores = -last.last_positions.astype(beliefs.dtype)
        age_bonus = jnp.array(2 * _AGE_BONUSES, beliefs.dtype)[attempt]
        order = repeat(sizes.max(), functools.partial(_place_rows, graph, age_bonus, start_scores), empty, reads=graph)
        is_better = gather(order.log_cost < last.best_log_cost, block)
        best_positions = jnp.where(is_better, order.positions, last.best_positions)
        return _Restarts(best_positions, jnp.minimum(order.log_cost, last.best_log_cost), order.positions)

    start = _Restarts(jnp.zeros_like(block), jnp.full_like(empty.log_cost, jnp.inf), jnp.zeros_like(block))
    restarts = repeat(2 * len(_AGE_BONUSES), restart, start, reads=graph)
    positions = gather(jnp.cumsum(sizes) - sizes, block) + restarts.best_positions
    return Order(positions, restarts.best_log_cost.max() - jnp.log(sizes.max().astype(beliefs.dtype)))


def _place_rows(
    graph: _Graph, age_bonus: Array, start_scores: Array, time: Array, order: _PartialOrder
) -> _PartialOrder:
    """One more row of each block. A block starts at its row with the least of the `(n,)` `start_scores`."""
    pattern, beliefs, blocks = graph
    n, m = pattern.shape
    entropy = _binary_entropy(order.usage)
    entropy_with_edge = _binary_entropy(gather(order.usage, pattern.cols) + beliefs)
    entropy_change = scatter("add", 0, n, pattern.rows, entropy_with_edge - gather(entropy, pattern.cols))

    col_opened_at = jnp.where(beliefs > 0, gather(order.opened_at, pattern.cols), n)
    candidate_since = scatter("min", n, n, pattern.rows, col_opened_at)
    is_candidate = ((candidate_since < n) & (order.positions < 0)) | (time == 0)
    scores = jnp.where(time == 0, start_scores, entropy_change + age_bonus * (candidate_since - time))
    is_placed = is_candidate & is_best_of_group(jnp.where(is_candidate, -scores, -jnp.inf), blocks[ROWS], n + m)

    added_usage = scatter("add", 0, m, pattern.cols, jnp.where(gather(is_placed, pattern.rows), beliefs, 0))
    return _PartialOrder(
        positions=jnp.where(is_placed, time, order.positions),
        usage=order.usage + added_usage,
        opened_at=jnp.where(added_usage > 0, jnp.minimum(order.opened_at, time), order.opened_at),
        log_cost=jnp.logaddexp(order.log_cost, scatter("add", 0, n + m, blocks[COLS], entropy)),
    )


def _binary_entropy(probability: Array) -> Array:
    probability = jnp.clip(probability, 0, 1)
    return entr(probability) + entr(1 - probability)
