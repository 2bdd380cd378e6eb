"""Random matchings of one matrix, drawn row by row, with their importance weights."""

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
    odds: Array  # (n, m + 1) the scaled weight over what later rows can still give the column
    log_divisors: Array  # (n, m + 1)
    log_unmatched_cols: Array  # (m,)
    shift: Array  # what the scaling took from the log-permanent
    counts: Array | None  # (m,)


def build_proposal(weights: Edges, counts: Array | None = None) -> Proposal:
    scaled, shift = sinkhorn(weights, counts)
    pairs, rows, cols = scaled.filled(0)
    order = _drawing_order(pairs) if counts is None else jnp.argsort(-(pairs * counts).max(1))  # the surest first
    pairs = pairs[order]
    later = jnp.pad(lax.cumsum(pairs, reverse=True)[1:], ((0, 1), (0, 0)))
    divisors = jnp.pad(later + cols + _LAST_CHANCE, ((0, 0), (0, 1)), constant_values=1)
    return Proposal(
        order, jnp.column_stack([pairs, rows[order]]) / divisors, jnp.log(divisors), jnp.log(cols), shift, counts
    )


def _drawing_order(pairs: Array) -> Array:
    """Each next row is the one that competes most with those before it, so that conflicts surface early."""
    n = len(pairs)
    overlap = jnp.matmul(pairs, pairs.T, precision=lax.Precision.HIGHEST)

    def choose(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, pressure = state
        row = jnp.argmax(pressure).astype(jnp.int32)
        return order.at[step].set(row), jnp.where(jnp.arange(n) == row, -jnp.inf, pressure + overlap[row])

    return repeat(n, choose, (jnp.zeros(n, jnp.int32), 1e-3 * jnp.diagonal(overlap)), reads=pairs)[0]


def choose_at_once(odds: Array, uniform: Array) -> tuple[Array, Array]:
    """For odds `(choices, count)` and numbers in (0, 1]: a choice of positive odds for each, and the total odds."""
    # Masked, since a parallel running sum need not stay level over a zero.
    running = jnp.where(odds > 0, jnp.cumsum(odds, axis=0), 0)
    total = running.max(0)
    return jnp.argmax(running >= uniform * total, axis=0).astype(jnp.int32), total


def choose_in_turn(odds: Array, uniform: Array) -> tuple[Array, Array]:
    """`choose_at_once` as a loop, which on the CPU is several times faster than `cumsum`."""

    def consider(state: tuple[Array, Array], choice: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (left, chosen), (share, index) = state, choice
        return (left - share, jnp.where((left >= 0) & (share > 0), index, chosen)), None

    total = jnp.matmul(jnp.ones(len(odds), odds.dtype), odds, precision=lax.Precision.HIGHEST)
    start = (uniform * total, jnp.zeros_like(total, jnp.int32))
    return lax.scan(consider, start, (odds, jnp.arange(len(odds), dtype=jnp.int32)))[0][1], total


def draw(key: Array, proposal: Proposal, count: int) -> tuple[Array, Array]:
    """`(count, n)` columns, m for unmatched, and `(count,)` log-weights whose exponentials have the permanent as mean.

    A draw that ran into a dead end has weight 0, and its columns mean nothing.
    """
    n, m = len(proposal.order), len(proposal.log_unmatched_cols)
    choices = jnp.arange(m + 1, dtype=jnp.int32)[:, None]

    def place_row(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (free, log_weight), (odds, log_divisors, uniform) = state, row
        odds = free.astype(odds.dtype) * odds[:, None]
        col, total = lax.platform_dependent(odds, uniform, cpu=choose_in_turn, default=choose_at_once)
        taken = (choices == col) & (choices < m)
        return (
            free & ~taken if proposal.counts is None else free - (taken & (free > 0)),
            log_weight + jnp.log(total) + log_divisors[col],
        ), col

    uniforms = 1 - jax.random.uniform(key, (n, count), proposal.odds.dtype)
    zeros = jnp.zeros_like(uniforms[0] * proposal.shift)
    free = jnp.ones_like(zeros, bool, shape=(m + 1, count))  # with counts, how many copies are
    start = (free if proposal.counts is None else free * jnp.append(proposal.counts, jnp.int32(1))[:, None], zeros)
    (free, log_weight), cols = lax.scan(place_row, start, (proposal.odds, proposal.log_divisors, uniforms))
    log_weight += (jnp.where(free[:m] > 0, proposal.log_unmatched_cols[:, None], 0) * free[:m].astype(zeros.dtype)).sum(
        0
    )
    return cols[jnp.argsort(proposal.order)].T, log_weight
