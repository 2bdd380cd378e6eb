"""The permanent as a sum over subsets. Every term is positive, so nothing cancels.

The permanent of the first |S| rows against a set S of columns is f(S) = Σ_{j ∈ S} W[|S|, j] f(S − j).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import matmul
from jaxperm._problem.problem import Edges

# Up to this size the matrices of a stack fill the vector registers. Beyond it the subsets of a few columns do.
# Both were chosen on uniform stacks.
MAX_SIDE_BY_SIDE = 12
_MAX_DENSE_COLUMNS = 6
# The tables of a partial matching only shrink, so they start high.
_HEADROOM = 2.0**50
_MAX_TABLE_ENTRIES = 2**31  # which has room for 32 × 26


@functools.lru_cache(maxsize=4)
def _layers(size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the subsets of each size k ≥ 1: their k members, and the subset's rank one layer down without each."""
    members = _members(size)
    sizes = members.sum(1)
    rank = np.zeros(2**size, np.int32)  # of each subset among those of its size
    layers = []
    for k in range(1, size + 1):
        subsets = np.flatnonzero(sizes == k)
        rank[subsets] = np.arange(len(subsets))
        columns = np.nonzero(members[subsets])[1].reshape(-1, k).T
        layers.append((columns.astype(np.int32), rank[subsets - (1 << columns)]))
    return layers


def _members(size: int) -> np.ndarray:
    """`(2^size, size)` booleans: subset S has the members whose bits are set in S."""
    bits: np.ndarray = np.arange(2**size)[:, None] >> np.arange(size) & 1
    return bits.astype(bool)


@jax.checkpoint
def _next_layer(table: Array, row: Array, columns: Array, smaller: Array) -> Array:
    def take(array: Array, index: Array) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    terms = [take(row, column) * take(table, rest) for column, rest in zip(columns, smaller, strict=True)]
    return functools.reduce(lax.add, terms)


def _log(total: Array, unit: float = 1.0) -> Array:
    """log(total / unit), without the square of the total in its second derivative: that would leave the range."""
    size = lax.stop_gradient(total)
    return jnp.log(size / unit) + jnp.log(total / size)


def log_small_permanents(weights: Array) -> Array:
    """`(n, n, batch)` gives `(batch,)`."""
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
    # (layer, dense subset, n): the row that places the next column. The full set has none, and is never extended.
    placed = np.arange(sparse + 1)[:, None] + _members(dense).sum(1)
    next_rows = weights[np.minimum(placed, len(weights) - 1)]
    closure = _add_dense_columns(next_rows[..., sparse:])

    table = closure[0, :1]
    for k, layer in enumerate(_layers(sparse)):
        table = matmul(_next_layer(table, next_rows[k, :, :sparse].T, *layer), closure[k + 1])
    return _log(table[0, -1])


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


def normalise_rows(weights: Edges) -> tuple[Edges, Array]:
    """Rows that sum to 1, so that a long side cannot overflow the tables; and what that takes from the logarithm."""
    totals = lax.stop_gradient(weights.pairs.sum(1) + weights.rows)
    return Edges(weights.pairs / totals[:, None], weights.rows / totals, weights.cols), jnp.log(totals).sum()


def moved(table: Array, row: int, is_forward: bool, fill: float) -> Array:
    """For each set of rows, the table's entry for that set without `row` going forwards, and with it going back."""
    halves = table.reshape(-1, 2, 2**row)
    part, padding = (halves[:, :1], (1, 0)) if is_forward else (halves[:, 1:], (0, 1))
    return jnp.pad(part, ((0, 0), padding, (0, 0)), constant_values=fill).reshape(-1)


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
            total += pairs[i] * moved(table, i, True, 0)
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
    """`(count, m)`: the row of each column, or n.

    Forward filtering and backward sampling, for one matrix with slack.
    """
    require_room_for_tables(weights.pairs.shape)
    weights, _ = normalise_rows(weights)
    n = len(weights.rows)
    before, final = partial_tables(weights)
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
