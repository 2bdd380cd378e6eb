"""Exact draws, by sampling backwards through the tables of the forward pass."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.exact.forward_backward import forward, normalise_rows
from jaxperm._estimators.exact.subsets import require_room_for_tables
from jaxperm._problem.problem import Edges


def draw_exactly(key: Array, weights: Edges, count: int) -> Array:
    """`(count, m)`: the row of each column, or n. For one matrix with slack, and no more rows than columns."""
    require_room_for_tables(weights.pairs.shape)
    weights, _ = normalise_rows(weights)
    n = len(weights.rows)
    tables = forward(weights)
    before, final = tables.before, tables.last * tables.unused
    bits = jnp.append(1 << jnp.arange(n, dtype=jnp.int32), jnp.int32(0))  # of each row, and of staying unmatched

    def undo_column(used: Array, column: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        key, table, pairs, unmatched = column
        odds = jnp.append(pairs, unmatched) * table[used[:, None] & ~bits]
        is_possible = used[:, None] & bits == bits
        row = jax.random.categorical(key, jnp.log(jnp.where(is_possible, odds, 0)))
        return used & ~bits[row], row.astype(jnp.int32)

    keys = jax.random.split(key, len(before) + 1)
    used = _draw_subsets(keys[0], final, count)
    _, rows = lax.scan(undo_column, used, (keys[1:], before, weights.pairs.T, weights.cols), reverse=True)
    return rows.T


def _draw_subsets(key: Array, table: Array, count: int) -> Array:
    """In proportion to the table, bit by bit: at once, it would take count × 2^n random numbers."""
    tables = [table]  # each is the one before, summed over its lowest bit
    while len(tables[-1]) > 2:
        tables.append(tables[-1].reshape(-1, 2).sum(1))
    subsets = jnp.zeros(count, jnp.int32)
    for own, own_key in zip(reversed(tables), jax.random.split(key, len(tables)), strict=True):
        bit = jax.random.categorical(own_key, jnp.log(own.reshape(-1, 2)[subsets]))
        subsets = 2 * subsets + bit.astype(jnp.int32)
    return subsets
