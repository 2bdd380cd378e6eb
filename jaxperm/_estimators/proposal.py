"""The proposal of sequential importance sampling: random matchings of one matrix, drawn row by row.

With P the Sinkhorn-scaled matrix, row i takes a free column j with odds

    P_ij / D_ij,      D_ij = Σ_{later rows k} P_kj + the column's weight of staying unmatched

so a column is the more urgent, the less the later rows can give it. A draw's importance weight is its weight in P over
its probability: the product, over the rows, of the total odds times the D of the choice. Its mean is per P.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.scaling import sinkhorn
from jaxperm._problem.problem import Edges
from jaxperm._runtime.loops import repeat

# What is left of a column at its last row. Being tiny and not 0, it all but forces the choice.
_LAST_CHANCE = 1e-20


class Proposal(NamedTuple):
    """Rows in drawing order. The last of the m + 1 choices is to stay unmatched."""

    order: Array  # (n,)
    odds: Array  # (n, m + 1) P / D
    log_divisors: Array  # (n, m + 1) log D
    log_unmatched_cols: Array  # (m,)
    shift: Array  # () what the scaling took from the log-permanent
    counts: Array | None  # (m,) of each column's copies; None for one each


class Draws(NamedTuple):
    """A draw that ran into a dead end has weight 0, and its columns mean nothing."""

    cols: Array  # (count, n) m for an unmatched row
    log_weights: Array  # (count,) short of the proposal's `shift`


def build_proposal(weights: Edges, counts: Array | None = None) -> Proposal:
    scaled, shift = sinkhorn(weights, counts)
    scaled = scaled.filled(0)
    # With counts, the surest row goes first.
    order = _drawing_order(scaled.pairs) if counts is None else jnp.argsort(-(scaled.pairs * counts).max(1))
    pairs = scaled.pairs[order]
    later_rows = jnp.pad(lax.cumsum(pairs, reverse=True)[1:], ((0, 1), (0, 0)))
    divisors = jnp.pad(later_rows + scaled.cols + _LAST_CHANCE, ((0, 0), (0, 1)), constant_values=1)
    odds = jnp.column_stack([pairs, scaled.rows[order]]) / divisors
    return Proposal(order, odds, jnp.log(divisors), jnp.log(scaled.cols), shift, counts)


class _Ordering(NamedTuple):
    order: Array  # (n,) filled from the front
    competition: Array  # (n,) each row's overlap with the rows in the order; -inf for one of those


def _drawing_order(pairs: Array) -> Array:
    """Each next row is the one that competes most with those before it, so that conflicts surface early."""
    n = len(pairs)
    overlap = jnp.matmul(pairs, pairs.T, precision=lax.Precision.HIGHEST)

    def append_row(position: Array, last: _Ordering) -> _Ordering:
        row = jnp.argmax(last.competition).astype(jnp.int32)
        competition = jnp.where(jnp.arange(n) == row, -jnp.inf, last.competition + overlap[row])
        return _Ordering(last.order.at[position].set(row), competition)

    start = _Ordering(jnp.zeros(n, jnp.int32), 1e-3 * jnp.diagonal(overlap))  # ties go to the most concentrated row
    return repeat(n, append_row, start, reads=pairs).order


def choose_at_once(odds: Array, uniform: Array) -> tuple[Array, Array]:
    """For odds `(choices, count)` and numbers in (0, 1]: a choice of positive odds for each, and the total odds."""
    # Masked, since a parallel running sum need not stay level over a zero.
    running = jnp.where(odds > 0, jnp.cumsum(odds, axis=0), 0)
    total = running.max(0)
    return jnp.argmax(running >= uniform * total, axis=0).astype(jnp.int32), total


class _Search(NamedTuple):
    remaining: Array  # (count,) the random target, less the odds so far
    chosen: Array  # (count,) the last choice of positive odds that the target reached


def choose_in_turn(odds: Array, uniform: Array) -> tuple[Array, Array]:
    """`choose_at_once` as a loop, which on the CPU is several times faster than `cumsum`."""

    def consider(last: _Search, choice: tuple[Array, Array]) -> tuple[_Search, None]:
        own_odds, index = choice
        is_reached = (last.remaining >= 0) & (own_odds > 0)
        return _Search(last.remaining - own_odds, jnp.where(is_reached, index, last.chosen)), None

    total = jnp.matmul(jnp.ones(len(odds), odds.dtype), odds, precision=lax.Precision.HIGHEST)
    start = _Search(uniform * total, jnp.zeros_like(total, jnp.int32))
    search, _ = lax.scan(consider, start, (odds, jnp.arange(len(odds), dtype=jnp.int32)))
    return search.chosen, total


class _PartialDraws(NamedTuple):
    free: Array  # (m + 1, count) whether each choice is left; with counts, how many of its copies are
    log_weights: Array  # (count,)


def draw(key: Array, proposal: Proposal, count: int) -> Draws:
    """`count` independent matchings."""
    n = len(proposal.order)
    m = len(proposal.log_unmatched_cols)
    choices = jnp.arange(m + 1, dtype=jnp.int32)[:, None]

    def place_row(last: _PartialDraws, row: tuple[Array, Array, Array]) -> tuple[_PartialDraws, Array]:
        row_odds, log_divisors, uniform = row
        odds = last.free.astype(row_odds.dtype) * row_odds[:, None]
        col, total = lax.platform_dependent(odds, uniform, cpu=choose_in_turn, default=choose_at_once)
        is_taken = (choices == col) & (choices < m)
        free = last.free & ~is_taken if proposal.counts is None else last.free - (is_taken & (last.free > 0))
        return _PartialDraws(free, last.log_weights + jnp.log(total) + log_divisors[col]), col

    uniforms = 1 - jax.random.uniform(key, (n, count), proposal.odds.dtype)
    zeros = jnp.zeros_like(uniforms[0] * proposal.shift)  # under `shard_map`, these vary as the key and the matrix do
    free = jnp.ones_like(zeros, bool, shape=(m + 1, count))
    if proposal.counts is not None:
        free = free * jnp.append(proposal.counts, jnp.int32(1))[:, None]
    placed, cols = lax.scan(place_row, _PartialDraws(free, zeros), (proposal.odds, proposal.log_divisors, uniforms))

    left_over = placed.free[:m]
    log_unmatched = jnp.where(left_over > 0, proposal.log_unmatched_cols[:, None], 0) * left_over.astype(zeros.dtype)
    return Draws(cols[jnp.argsort(proposal.order)].T, placed.log_weights + log_unmatched.sum(0))
