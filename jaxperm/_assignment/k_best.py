"""The k heaviest matchings of one dense matrix (Chegireddy and Hamacher, 1987).

The matchings are split into parts, each with its best and its second best. The second best is the best with its
cheapest cycle of exchanges carried out. The next in rank is the best of the seconds, and its part splits in two at a
row where it differs from the first.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.exchange_graph import exchange_costs, owners, shortest_paths
from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem
from jaxperm._runtime.loops import repeat, select, while_loop

MAX_SIDE, MAX_ENTRIES = 1024, 2**28  # the smaller side, and k n m


class _Part(NamedTuple):
    costs: Edges  # at least 0, 0 in the best matching, and inf for what the part rules out
    mates: Array  # of the rows in that matching
    loss: Array  # how much lighter it is than the heaviest of all; inf for no part
    gap: Array  # how much lighter again the second best is
    row: Array  # one at which the two differ


def require_affordable(shape: tuple[int, ...], k: int) -> None:
    if min(shape) > MAX_SIDE or k * shape[0] * shape[1] > MAX_ENTRIES:
        raise ValueError(
            f"top_k costs k n³ in time and k n m in memory, so it stops at {MAX_SIDE:,} on the smaller side and at "
            f"k n m = {MAX_ENTRIES:,}; got k = {k:,} for {shape[0]:,} × {shape[1]:,}. Lower k, or split the matrix"
        )


def top_k(problem: Problem, k: int) -> tuple[Array, Array]:
    """`(k, n)` each row's column or UNMATCHED, and `(k,)` which of these matchings exist."""
    best, (n, m) = max_weight_matching(problem)[0], problem.shape
    costs = jax.tree.map(lambda x, kept: jnp.where(kept, 0, jnp.maximum(-x, 0)), best.logits, best.chosen)
    loss = jnp.where(best.feasible, 0, jnp.inf).astype(costs.pairs.dtype)
    if n <= m:
        return _rank(costs, jnp.where(best.feasible, best.mates[ROWS], UNMATCHED), loss, k)
    rows, exist = _rank(costs.transposed(), jnp.where(best.feasible, best.mates[COLS], UNMATCHED), loss, k)
    cols = jax.vmap(owners, (0, None))(rows, n)
    return jnp.where(cols == m, UNMATCHED, cols), exist


class _Queue(NamedTuple):
    """The parts so far. Finding the next one reads about 2 √k numbers."""

    parts: _Part  # (k, ...)
    keys: Array  # (√k, √k) the loss of each part's second best
    least: Array  # (√k,) of each row of the keys
    index: Array  # of the part to split next
    part: _Part  # a copy of that, without which XLA would copy all the parts in each step


def _rank(costs: Edges, mates: Array, loss: Array, k: int) -> tuple[Array, Array]:
    width = math.isqrt(k) + 1

    def split(step: Array, queue: _Queue) -> _Queue:
        halves = jax.tree.map(lambda *x: jnp.stack(x), _keeping(queue.part), _without(queue.part))
        halves, places = jax.vmap(_with_second)(*halves), jnp.stack([queue.index, step + 1])
        parts = jax.tree.map(lambda x, new: x.at[places].set(new), queue.parts, halves)
        keys = queue.keys.at[places // width, places % width].set(halves.loss + halves.gap)
        least = queue.least.at[places // width].set(keys[places // width].min(1))
        index = (least.argmin() * width + keys[least.argmin()].argmin()).astype(jnp.int32)
        return _Queue(parts, keys, least, index, jax.tree.map(lambda x: x[index], parts))

    first = _with_second(costs, mates, loss)
    parts = jax.tree.map(lambda x: jnp.broadcast_to(x, (k, *x.shape)), first)
    keys = jnp.full_like(loss, jnp.inf, shape=(width, width)).at[0, 0].set(loss + first.gap)
    parts = repeat(k - 1, split, _Queue(parts, keys, keys[:, 0], jnp.int32(0), first), reads=first).parts
    return parts.mates, parts.loss < jnp.inf


def _with_second(costs: Edges, mates: Array, loss: Array) -> _Part:
    cycles = jnp.diagonal(shortest_paths(exchange_costs(costs, mates)))[: len(mates)]
    return _Part(costs, mates, loss, cycles.min(), cycles.argmin())


def _is_taken(mates: Array, m: int) -> Edges:
    return Edges(mates[:, None] == jnp.arange(m), mates == UNMATCHED, owners(mates, m) == len(mates))


def _ruled_out(part: _Part, taken: bool) -> Edges:
    """The costs, without the option that the part's row has taken, or without all its others."""
    (pairs, rows, cols), is_row = part.costs, jnp.arange(len(part.mates)) == part.row
    is_taken = _is_taken(part.mates, pairs.shape[COLS])
    pairs = jnp.where(is_row[:, None] & (is_taken.pairs == taken), jnp.inf, pairs)
    return Edges(pairs, None if rows is None else jnp.where(is_row & (is_taken.rows == taken), jnp.inf, rows), cols)


def _keeping(part: _Part) -> tuple[Edges, Array, Array]:
    return _ruled_out(part, taken=False), part.mates, part.loss


def _without(part: _Part) -> tuple[Edges, Array, Array]:
    """The second best becomes the best. New prices, from the distances to the part's row, make its costs 0."""
    (n, m), exists = part.costs.pairs.shape, part.loss + part.gap < jnp.inf
    distance, successor = _cycle_through(exchange_costs(part.costs, part.mates), part.row, exists)
    costs, owner, gap = _ruled_out(part, taken=True), owners(part.mates, m), jnp.where(exists, distance[part.row], 0)

    by_row = jnp.minimum(distance, gap)
    by_node = by_row.at[part.row].set(0)
    targets = part.mates[jnp.clip(successor[:n], 0, n - 1)]
    if costs.has_slack:
        by_row, by_node = by_row[:n] - by_node[n], by_node - by_node[n]
        by_row = jnp.where((part.mates == UNMATCHED) & (jnp.arange(n) != part.row), 0, by_row)
        to_free_col = jnp.where(owner == n, costs.pairs, jnp.inf)
        leaves = (part.mates >= 0) & (costs.rows < to_free_col.min(1))
        targets = jnp.where(successor[:n] < n, targets, jnp.where(leaves, UNMATCHED, to_free_col.argmin(1)))
    mates, by_col = jnp.where(successor[:n] >= 0, targets, part.mates).astype(jnp.int32), by_node[owner]
    moved = [
        costs.pairs + (by_col - by_row[:, None]),
        *((costs.rows - by_row, costs.cols + by_col) if costs.has_slack else ()),
    ]
    moved = [jnp.where(is_taken, 0, jnp.maximum(x, 0)) for x, is_taken in zip(moved, _is_taken(mates, m), strict=False)]
    return Edges(*moved), mates, jnp.where(exists, part.loss + gap, jnp.inf)


def _cycle_through(arcs: Array, start: Array, exists: Array) -> tuple[Array, Array]:
    """Each node's distance to `start`, whose own is the cycle's length; and the cycle's successors, else -1."""
    nodes = jnp.arange(len(arcs), dtype=jnp.int32)

    def relax(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ways = arcs + jnp.where(nodes == start, 0, carry[0])
        is_nearer = ways.min(1) < carry[0]
        return *select(is_nearer, (ways.min(1), ways.argmin(1).astype(jnp.int32)), carry[:2]), is_nearer

    def follow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0].at[carry[1]].set(True), following[carry[1]]

    first = jnp.full_like(arcs[0], jnp.inf), nodes, nodes >= 0
    distance, following, _ = while_loop(lambda carry: carry[2], relax, first, reads=arcs)
    seen = jnp.zeros_like(nodes, bool), start.astype(jnp.int32)
    is_on_cycle = while_loop(lambda carry: exists & ~carry[0][carry[1]], follow, seen, reads=arcs)[0]
    return distance, jnp.where(is_on_cycle, following, -1)
