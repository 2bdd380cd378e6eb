"""The permanent as a sum over subsets. Every term is positive, so nothing cancels.

The permanent of the first |S| rows against a set S of columns is f(S) = Σ_{j ∈ S} W[|S|, j] f(S − j).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.problem import Edges

# Up to this size the matrices of a stack fill the vector lanes. Beyond it the subsets of a few columns do.
# Both were chosen on uniform stacks.
MAX_SIDE_BY_SIDE = 12
_MAX_DENSE_COLUMNS = 6
# The tables of a partial matching only shrink, so they start high.
_HEADROOM = 2.0**50


@functools.lru_cache(maxsize=4)
def _layers(size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the subsets of each size k ≥ 1: their k members, and the subset's rank one layer down without each."""
    members = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)
    counts, rank, layers = members.sum(1), np.zeros(2**size, np.int32), []
    for k in range(1, size + 1):
        subsets = np.flatnonzero(counts == k)
        rank[subsets] = np.arange(len(subsets))
        columns = np.nonzero(members[subsets])[1].reshape(-1, k).T
        layers.append((columns.astype(np.int32), rank[subsets - (1 << columns)]))
    return layers


@jax.checkpoint
def _next_layer(table: Array, row: Array, columns: Array, smaller: Array) -> Array:
    def take(array: Array, index: Array) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return functools.reduce(
        lax.add, [take(row, j) * take(table, rest) for j, rest in zip(columns, smaller, strict=True)]
    )


def _log(total: Array, unit: float = 1.0) -> Array:
    """log(total / unit), without the square of the total in its second derivative: that would leave the range."""
    size = lax.stop_gradient(total)
    return jnp.log(size / unit) + jnp.log(total / size)


def log_small_permanents(weights: Array) -> Array:
    """`(n, n, lanes)` gives `(lanes,)`."""
    table = jnp.ones_like(weights[0, :1])
    for row, layer in zip(weights, _layers(len(weights)), strict=True):
        table = _next_layer(table, row, *layer)
        # This divides by 1. XLA recomputes a layer for each gather from it, unless it ends in a division.
        table /= jnp.sign(1 + table)
    return _log(table[0])


def log_large_permanent(weights: Array) -> Array:
    """One matrix. A subset is split into a sparse part, which goes by layers, and a dense part that is a vector.

    Within a layer, adding dense columns is the same linear map for every sparse part: one matrix product.
    """
    dense = min(_MAX_DENSE_COLUMNS, (len(weights) - 6) // 2)
    sparse = len(weights) - dense
    subsets = np.arange(2**dense)
    sizes = (subsets[:, None] >> np.arange(dense) & 1).sum(1)
    adds = (subsets[:, None, None] | 1 << np.arange(dense)) == subsets[:, None]  # [from, to, column]
    adds &= (subsets[:, None] != subsets)[:, :, None]
    matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

    # [layer, dense subset]: the row that places the next column. The full set has none, and is never extended.
    next_rows = weights[np.minimum(np.arange(sparse + 1)[:, None] + sizes, len(weights) - 1)]
    one_more = jnp.einsum(
        "lfc,ftc->lft", next_rows[..., sparse:], adds.astype(weights.dtype), precision=lax.Precision.HIGHEST
    )
    closure = jnp.eye(2**dense, dtype=weights.dtype) + one_more  # becomes I + N + N² + …, by doubling
    for _ in range(dense.bit_length() - 1):
        one_more = matmul(one_more, one_more)
        closure += matmul(closure, one_more)

    table = closure[0, :1]
    for k, layer in enumerate(_layers(sparse)):
        table = matmul(_next_layer(table, next_rows[k, :, :sparse].T, *layer), closure[k + 1])
    return _log(table[0, -1])


def normalise_rows(weights: Edges) -> tuple[Edges, Array]:
    """Rows that sum to 1, so that a long side cannot overflow the tables; and what that takes from the logarithm."""
    totals = lax.stop_gradient(weights.pairs.sum(1) + weights.rows)
    return Edges(weights.pairs / totals[:, None], weights.rows / totals, weights.cols), jnp.log(totals).sum()


def partial_tables(weights: Edges) -> tuple[Array, Array]:
    """Go through the columns of one matrix with slack, keeping the weight of each set of rows used so far.

    Returns the tables before each column `(m, 2^n)`, and the final one with the unused rows' weights taken in.
    """
    n = len(weights.rows)

    @jax.checkpoint
    def add_column(table: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs, unmatched = column
        total = unmatched * table
        for i in range(n):
            without = table.reshape(-1, 2, 2**i)[:, :1]
            total += pairs[i] * jnp.pad(without, ((0, 0), (1, 0), (0, 0))).reshape(-1)
        return total, table

    empty = jnp.zeros_like(weights.pairs, shape=2**n).at[0].set(_HEADROOM)
    table, before = lax.scan(add_column, empty, (weights.pairs.T, weights.cols))
    unused = jnp.ones(1, table.dtype)
    for unmatched in weights.rows:
        unused = jnp.concatenate([unmatched * unused, unused])
    return before, table * unused


def log_partial_permanent(weights: Edges) -> Array:
    """One matrix with slack, and no more rows than columns."""
    weights, offset = normalise_rows(weights)
    total = partial_tables(weights)[1].sum()
    return _log(total, _HEADROOM) + offset


def draw_exactly(key: Array, weights: Edges, count: int) -> Array:
    """`(count, m)`: the row of each column, or n, in exact draws for one matrix with slack."""
    weights, n = normalise_rows(weights)[0], len(weights.rows)
    before, final = partial_tables(weights)
    bits = jnp.append(1 << jnp.arange(n, dtype=jnp.int32), jnp.int32(0))

    def undo_column(used: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
        key, table, pairs, unmatched = column
        odds = jnp.append(pairs, unmatched) * table[used[:, None] & ~bits]
        row = jax.random.categorical(key, jnp.log(jnp.where(used[:, None] & bits == bits, odds, 0)))
        return used & ~bits[row], row.astype(jnp.int32)

    keys = jax.random.split(key, len(before) + 1)
    # The set of used rows is drawn bit by bit: at once, it would take count × 2^n random numbers.
    used = jnp.zeros(count, jnp.int32)
    marginals = [final]
    for _ in range(n):
        marginals.append(marginals[-1].reshape(-1, 2).sum(1))
    for table, key in zip(marginals[-2::-1], jax.random.split(keys[0], n), strict=True):
        used = 2 * used + jax.random.categorical(key, jnp.log(table.reshape(-1, 2)[used])).astype(jnp.int32)
    return lax.scan(undo_column, used, (keys[1:], before, weights.pairs.T, weights.cols), reverse=True)[1].T
