"""The exact log-marginals, by the forward-backward algorithm over subsets, in logarithms so that nothing underflows.

The columns are the time steps, and the state is the set of rows that are used: entry S of a table of 2^n numbers.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from jaxperm._estimators.exact.subsets import moved
from jaxperm._problem.problem import Edges, nan_unless

# A finite stand-in for -inf, whose sums have derivatives. Whatever ends below half of it cannot happen.
_NEVER = -1e30


def log_marginals(logits: Edges) -> Edges:
    """For one matrix with slack, and no more rows than columns. All are -inf without a matching, and NaN if invalid."""
    is_valid = (logits.pairs < jnp.inf).all() & (logits.rows < jnp.inf).all() & (logits.cols < jnp.inf).all()
    pairs, rows, cols = (jnp.where(is_valid & (x > _NEVER), x, _NEVER) for x in jax.tree.leaves(logits))
    n = len(rows)

    @jax.checkpoint
    def forwards(table: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        return logsumexp(_choices(table, *column, is_forward=True), 0), table

    @jax.checkpoint
    def backwards(table: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        by_row, unmatched, forward_table = column
        choices = _choices(table, by_row, unmatched, is_forward=False)
        return logsumexp(choices, 0), logsumexp(choices + forward_table, 1)

    empty_set = jnp.full_like(pairs, _NEVER, shape=2**n).at[0].set(0)
    last_table, forward_tables = lax.scan(forwards, empty_set, (pairs.T, cols))
    unused_rows = jnp.zeros_like(rows, shape=1)  # for each set, the logit of leaving the other rows unmatched
    for unmatched in rows:
        unused_rows = jnp.concatenate([jnp.maximum(unmatched + unused_rows, _NEVER), unused_rows])
    _, by_col = lax.scan(backwards, unused_rows, (pairs.T, cols, forward_tables), reverse=True)

    by_set = last_table + unused_rows
    by_row = jnp.stack([logsumexp(by_set.reshape(-1, 2, 2**row)[:, 0]) for row in range(n)])
    total = logsumexp(by_set)

    def normalised(logs: Array) -> Array:
        return jnp.where(logs > _NEVER / 2, logs - total, nan_unless(is_valid, logs.dtype) - jnp.inf)

    return Edges(normalised(by_col[:, :n].T), normalised(by_row), normalised(by_col[:, n]))


def _choices(table: Array, by_row: Array, unmatched: Array, is_forward: bool) -> Array:
    """`(n + 1, 2^n)`: a column takes each row, or stays unmatched."""
    takes = [by_row[row] + moved(table, row, is_forward, _NEVER) for row in range(len(by_row))]
    return jnp.maximum(jnp.stack([*takes, unmatched + table]), _NEVER)
