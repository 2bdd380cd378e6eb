"""The permanent of a square matrix as a sum over subsets. Every term is positive, so nothing cancels.

The permanent of the first |S| rows against a set S of columns is f(S) = Σ_{j ∈ S} W[|S|, j] f(S − j).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.exact.semirings import WEIGHTS, Semiring
from jaxperm._problem.arithmetic import matmul
from jaxperm._problem.layouts import gather

# Up to this size the matrices of a stack fill the vector registers. Beyond it the subsets of a few columns do.
# Both were chosen on uniform stacks.
MAX_SIDE_BY_SIDE = 12
_MAX_DENSE_COLUMNS = 6
_MAX_TABLE_ENTRIES = 2**31  # which has room for 32 × 26


@functools.lru_cache(maxsize=4)
def _layers(size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the subsets of each size k ≥ 1: their k members, and the subset's rank one layer down without each."""
    is_member = members(size)
    sizes = is_member.sum(1)
    rank = np.zeros(2**size, np.int32)  # of each subset among those of its size
    layers = []
    for k in range(1, size + 1):
        subsets = np.flatnonzero(sizes == k)
        rank[subsets] = np.arange(len(subsets))
        columns = np.nonzero(is_member[subsets])[1].reshape(-1, k).T
        layers.append((columns.astype(np.int32), rank[subsets - (1 << columns)]))
    return layers


def members(size: int) -> np.ndarray:
    """`(2^size, size)` booleans: subset S has the members whose bits are set in S."""
    bits: np.ndarray = np.arange(2**size)[:, None] >> np.arange(size) & 1
    return bits.astype(bool)


@jax.checkpoint
def _next_layer(table: Array, row: Array, columns: Array, smaller: Array) -> Array:
    """A sum of separate terms is one kernel, which stores none of them."""
    terms = [gather(row, column) * gather(table, rest) for column, rest in zip(columns, smaller, strict=True)]
    return functools.reduce(lax.add, terms)


def log_of_total(total: Array, unit: float = 1.0) -> Array:
    """log(total / unit), without the square of the total in its second derivative: that would leave the range."""
    size = lax.stop_gradient(total)
    return jnp.log(size / unit) + jnp.log(total / size)


def log_small_permanents(weights: Array) -> Array:
    """`(n, n, batch)` gives `(batch,)`."""
    return log_of_total(_tables(WEIGHTS, weights)[-1][0])


def small_permanents_and_cofactors(ring: Semiring, entries: Array) -> tuple[Array, Array]:
    """`(batch,)` and `(n, n, batch)`. A cofactor is the permanent without its entry's row and column.

    It is the sum, over the ways to share the other columns, of f for the rows above times f for the rows below.
    """
    n = len(entries)
    tables = _tables(ring, jnp.stack([entries, entries[::-1]], 2))  # from the top, and from the bottom

    def of_row(row: int) -> Array:
        above, below = _partitions(n)[row]
        return ring.total(ring.times(gather(tables[row][:, 0], above), gather(tables[n - 1 - row][:, 1], below)))

    return tables[n][0, 0], jnp.stack([of_row(row) for row in range(n)])


def _tables(ring: Semiring, entries: Array) -> list[Array]:
    """f for the subsets of each size from 0 to n."""
    tables = [jnp.full_like(entries[0, :1], ring.one)]
    for row, (columns, smaller) in zip(entries, _layers(len(entries)), strict=True):
        if ring is WEIGHTS:
            table = _next_layer(tables[-1], row, columns, smaller)
            # This divides by 1. XLA recomputes a layer for each gather from it, unless it ends in a division.
            tables.append(table / jnp.sign(1 + lax.stop_gradient(table)))
        else:
            tables.append(ring.total(ring.times(gather(row, columns), gather(tables[-1], smaller))))
    return tables


@functools.lru_cache(maxsize=4)
def _partitions(size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each k, `(ways, size)` twice: without each column, the ranks of k others and of those that are left."""
    is_member = members(size)
    sizes = is_member.sum(1)
    partitions = []
    for k in range(size):
        first, second = np.flatnonzero(sizes == k), np.flatnonzero(sizes == size - 1 - k)
        ranks = np.nonzero(~is_member[first].T)[1].reshape(size, -1).T
        rest = 2**size - 1 - first[ranks] - (1 << np.arange(size))
        partitions.append((ranks.astype(np.int32), np.searchsorted(second, rest).astype(np.int32)))
    return partitions


def log_large_permanent(weights: Array) -> Array:
    """One matrix. A subset is split into a sparse part, which goes by layers, and a dense part that is a vector.

    Within a layer, adding dense columns is the same linear map for every sparse part: one matrix product.
    """
    dense = min(_MAX_DENSE_COLUMNS, (len(weights) - 6) // 2)
    sparse = len(weights) - dense
    # (layer, dense subset, n): the row that places the next column. The full set has none, and is never extended.
    placed = np.arange(sparse + 1)[:, None] + members(dense).sum(1)
    next_rows = weights[np.minimum(placed, len(weights) - 1)]
    closure = _add_dense_columns(next_rows[..., sparse:])

    table = closure[0, :1]
    for k, layer in enumerate(_layers(sparse)):
        table = matmul(_next_layer(table, next_rows[k, :, :sparse].T, *layer), closure[k + 1])
    return log_of_total(table[0, -1])


def _add_dense_columns(next_rows: Array) -> Array:
    """`(layer, from, to)`: the weight of going from one dense subset to another. It is I + N + N² + …, by doubling."""
    size = next_rows.shape[-1]
    subsets = np.arange(2**size)
    with_column = subsets[:, None] | 1 << np.arange(size)  # (from, column)
    is_step = (with_column[:, None] == subsets[:, None]) & (subsets[:, None] != subsets)[
        :, :, None
    ]  # (from, to, column)
    steps = jnp.einsum("lfc,ftc->lft", next_rows, is_step.astype(next_rows.dtype), precision=lax.Precision.HIGHEST)
    closure = jnp.eye(2**size, dtype=next_rows.dtype) + steps
    for _ in range(size.bit_length() - 1):
        steps = matmul(steps, steps)
        closure += matmul(closure, steps)
    return closure


def require_room_for_tables(shape: tuple[int, ...]) -> None:
    """Marginals, derivatives and draws keep a table of all subsets for each line of the longer side."""
    entries = max(shape) * 2 ** min(shape)
    if entries > _MAX_TABLE_ENTRIES:
        raise ValueError(
            f"the exact gradient, marginals or draws of a {shape[0]} × {shape[1]} matrix would need more than "
            f'{4 * entries / 1e9:,.0f} GB of memory. Use method="bethe" for an approximation, estimate or '
            "log_permanent_sampled for the true value with its gradient, or temperature=0 for a set loss"
        )
