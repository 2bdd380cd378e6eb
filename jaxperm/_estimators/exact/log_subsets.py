"""The exact log-marginals: the sum over subsets, forwards and backwards, in logarithms so that nothing underflows."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from jaxperm._problem.problem import Edges, nan_unless

# A finite stand-in for -inf, whose sums have derivatives. Whatever ends below half of it cannot happen.
_NEVER = -1e30


def _moved(table: Array, row: int, taken: bool) -> Array:
    """For each set of rows, the table's entry for it without `row` if that is `taken`, and else with it."""
    halves = table.reshape(-1, 2, 2**row)
    part, padding = (halves[:, :1], (1, 0)) if taken else (halves[:, 1:], (0, 1))
    return jnp.pad(part, ((0, 0), padding, (0, 0)), constant_values=_NEVER).reshape(-1)


def log_marginals(logits: Edges) -> Edges:
    """For one matrix with slack, and no more rows than columns. All are -inf without a matching, and NaN if invalid."""
    valid = (logits.pairs < jnp.inf).all() & (logits.rows < jnp.inf).all() & (logits.cols < jnp.inf).all()
    pairs, rows, cols = (jnp.where(valid & (x > _NEVER), x, _NEVER) for x in logits)
    n = len(rows)

    def config(table: Array, column: tuple[Array, Array], forwards: bool) -> Array:
        """`(n + 1, 2^n)`: the column takes each row, or stays unmatched."""
        moves = [column[0][row] + _moved(table, row, forwards) for row in range(n)]
        return jnp.maximum(jnp.stack([*moves, column[1] + table]), _NEVER)

    @jax.checkpoint
    def forwards(table: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        return logsumexp(config(table, column, True), 0), table

    @jax.checkpoint
    def backwards(table: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        ways = config(table, column[:2], False)
        return logsumexp(ways, 0), logsumexp(ways + column[2], 1)

    last, before = lax.scan(forwards, jnp.full_like(pairs, _NEVER, shape=2**n).at[0].set(0), (pairs.T, cols))
    unused = jnp.zeros_like(rows, shape=1)
    for unmatched in rows:
        unused = jnp.concatenate([jnp.maximum(unmatched + unused, _NEVER), unused])
    by_col = lax.scan(backwards, unused, (pairs.T, cols, before), reverse=True)[1]
    by_row = jnp.stack([logsumexp((last + unused).reshape(-1, 2, 2**row)[:, 0]) for row in range(n)])
    total = logsumexp(last + unused)

    def normalised(logs: Array) -> Array:
        return jnp.where(logs > _NEVER / 2, logs - total, nan_unless(valid, logs.dtype) - jnp.inf)

    return Edges(normalised(by_col[:, :n].T), normalised(by_row), normalised(by_col[:, n]))
