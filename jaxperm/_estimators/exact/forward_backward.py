"""The sums over subsets for a matrix with slack, by the forward-backward algorithm. Nothing cancels in them.

The columns are the time steps, and the state is the set S of rows that are used. A column takes a row or stays
unmatched:

    α'(S) = Σ_{i ∈ S} W_i α(S − i) + unmatched α(S)        β(S) = Σ_{i ∉ S} W_i β'(S + i) + unmatched β'(S)

The permanent's derivative in W_i, its cofactor, is then Σ_S α(S) β'(S + i). A table has an entry for each of the 2^n
sets.

A matrix has no more rows than columns. Every array may have batch axes after those that are shown.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.exact.semirings import LOGITS, WEIGHTS, Semiring
from jaxperm._estimators.exact.subsets import log_of_total
from jaxperm._problem.arithmetic import add_up
from jaxperm._problem.layouts import gather
from jaxperm._problem.problem import Edges
from jaxperm._runtime.trees import map_arrays

# The tables of a partial matching only shrink, so they start high.
_HEADROOM = 2.0**50
_MAX_FACTORS = 13


class Tables(NamedTuple):
    before: Array  # (m, sets) α before each column
    last: Array  # (sets,) α after them all
    unused: Array  # (sets,) β there, which is the weight of leaving the other rows unmatched


def log_permanent(weights: Edges) -> Array:
    """For weights of at most about 1, whose heaviest matching is in range."""
    weights, row_totals = normalise_rows(weights)
    return _log_total(forward(weights)) + jnp.log(row_totals).sum(0)


def log_permanent_and_gradient(weights: Edges) -> tuple[Array, Edges]:
    """The same, and its gradient in the weights."""
    weights, row_totals = normalise_rows(weights)
    tables = forward(weights)
    total = add_up(tables.last * tables.unused)
    size = lax.stop_gradient(total)  # the derivative of a plain quotient has the square of the total
    cofactors = _cofactors(WEIGHTS, weights, tables._replace(unused=_HEADROOM * tables.unused))
    gradient = map_arrays(lambda x: x / (_HEADROOM * size) / (total / size), cofactors)
    return _log_total(tables) + jnp.log(row_totals).sum(0), _rows_over(gradient, row_totals)


def log_permanent_and_cofactors(logits: Edges) -> tuple[Array, Edges]:
    """In logarithms throughout, so that nothing underflows. The logits must be finite."""
    tables = _forward(LOGITS, logits, 0.0)
    return LOGITS.total(tables.last + tables.unused), _cofactors(LOGITS, logits, tables)


def normalise_rows(weights: Edges) -> tuple[Edges, Array]:
    """Rows that add up to 1, so that a long side cannot overflow the tables; and what they added up to."""
    totals = lax.stop_gradient(weights.pairs.sum(1) + weights.rows)
    return _rows_over(weights, totals), totals


def forward(weights: Edges) -> Tables:
    """For normalised rows."""
    return _forward(WEIGHTS, weights, _HEADROOM)


def _rows_over(edges: Edges, divisors: Array) -> Edges:
    return Edges(edges.pairs / divisors[:, None], edges.rows / divisors, edges.cols)


def _log_total(tables: Tables) -> Array:
    return log_of_total(add_up(tables.last * tables.unused), _HEADROOM)


def _forward(ring: Semiring, edges: Edges, first_entry: float) -> Tables:
    n, *batch = edges.rows.shape
    sets = lax.broadcasted_iota(jnp.int32, (2**n, *batch), 0)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(table: Array, choices: Array) -> tuple[Array, Array]:
        return _next_table(ring, table, choices, is_forward=True), table

    empty_set = jnp.where(sets == 0, first_entry, jnp.full_like(edges.rows[0], ring.zero))
    last, before = lax.scan(step, empty_set, _choices(edges))
    return Tables(before, last, _unused(ring, edges.rows))


def _unused(ring: Semiring, unmatched: Array) -> Array:
    """For each set, the product over the other rows. XLA may store each factor, so a long table is built in halves."""
    n, *batch = unmatched.shape
    if n > _MAX_FACTORS:
        low, high = _unused(ring, unmatched[: n // 2]), _unused(ring, unmatched[n // 2 :])
        return ring.times(high[:, None], low).reshape(2**n, *batch)
    sets = lax.broadcasted_iota(jnp.int32, (2**n, *batch), 0)
    return functools.reduce(ring.times, [jnp.where(sets & 1 << row, ring.one, unmatched[row]) for row in range(n)])


def _cofactors(ring: Semiring, edges: Edges, tables: Tables) -> Edges:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(table: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        before, choices = column
        return _next_table(ring, table, choices, is_forward=False), _inner_products(ring, before, table)

    _, by_col = lax.scan(step, tables.unused, (tables.before, _choices(edges)), reverse=True)
    by_row = _inner_products(ring, tables.last, tables.unused)
    return Edges(jnp.swapaxes(by_col[:, :-1], 0, 1), by_row[:-1], by_col[:, -1])


def _choices(edges: Edges) -> Array:
    """`(m, n + 1)`: each column's entry for each row, and then that for staying unmatched."""
    return jnp.concatenate([jnp.swapaxes(edges.pairs, 0, 1), edges.cols[:, None]], 1)


def _next_table(ring: Semiring, table: Array, choices: Array, is_forward: bool) -> Array:
    """One gather compiles sooner, but slices make the common sum, that of weights, 1.7 times as fast."""
    if ring is not WEIGHTS:
        return ring.total(ring.times(choices[:, None], _neighbours(ring, table, is_forward)))
    total = choices[-1] * table
    for row in range(len(choices) - 1):
        halves = _halves(table, row)
        has_row = lax.broadcasted_iota(jnp.int32, halves.shape, 1) == 1
        moved = jnp.where(has_row, halves[:, :1], 0) if is_forward else jnp.where(has_row, 0, halves[:, 1:])
        total += choices[row] * moved.reshape(table.shape)
    return total


def _inner_products(ring: Semiring, before: Array, after: Array) -> Array:
    """`(n + 1,)` Σ_S α(S) β'(S + i) for each row i, and then Σ_S α(S) β'(S)."""
    if ring is not WEIGHTS:
        return ring.total(ring.times(before[:, None], jnp.swapaxes(_neighbours(ring, after, False), 0, 1)))
    unmatched = jnp.add(*jnp.split(before * after, 2))
    rows = range(len(before).bit_length() - 1)
    by_row = [(_halves(before, row)[:, 0] * _halves(after, row)[:, 1]).reshape(unmatched.shape) for row in rows]
    return add_up(jnp.stack([*by_row, unmatched], 1))


def _neighbours(ring: Semiring, table: Array, is_forward: bool) -> Array:
    """`(n + 1, sets)` the table at S − i going forwards, or at S + i going back; and then at S itself."""
    sets = jnp.arange(len(table), dtype=jnp.int32)
    bits = (1 << jnp.arange(len(table).bit_length(), dtype=jnp.int32))[:, None] % len(table)
    exists = sets & bits == (bits if is_forward else 0)
    return jnp.where(jnp.expand_dims(exists, range(2, table.ndim + 1)), gather(table, sets ^ bits), ring.zero)


def _halves(table: Array, row: int) -> Array:
    """With the sets that lack the row at index 0 of the second axis, and the others at index 1."""
    return table.reshape(-1, 2, 2**row, *table.shape[1:])
