"""Glynn's formula (European Journal of Combinatorics, 2010): a short cut to the value, where its terms cancel little.

The permanent is the mean, over signs δ with δ_1 = 1, of Π_i δ_i Π_j Σ_i δ_i W_ij. That is one wide product with no
gather, several times faster than the sum over subsets.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import matmul

# The signs of this many rows fill the vector registers, and with those of the next ones the cache. Chosen at n = 14 and
# 24.
_INNER_ROWS = 7
_OUTER_ROWS = 8
# How many times the sum of the terms' sizes may exceed their sum: an error of about 1e-5, or 1e-11 in float64.
_MAX_CANCELLATION = {4: 100.0, 8: 5e4}


def _signed_sums(rows: Array) -> tuple[Array, Array]:
    """For each choice of signs: the columns' sums `(n, choices)`, and the product of the signs."""
    signs = 1 - 2 * (np.arange(2 ** len(rows)) >> np.arange(len(rows))[:, None] & 1)
    sums = matmul(rows.T, jnp.asarray(signs, rows.dtype))
    return sums, jnp.asarray(signs.prod(0), rows.dtype)


def log_permanent(weights: Array) -> tuple[Array, Array]:
    """For one matrix of weights of at most about 1: the value, and whether it is accurate."""
    splits = [_INNER_ROWS, min(_INNER_ROWS + _OUTER_ROWS, len(weights) - 1)]
    inner_rows, outer_rows, other_rows = jnp.split(weights[1:], splits)
    inner, inner_sign = _signed_sums(inner_rows)
    outer, outer_sign = _signed_sums(outer_rows)
    others, other_sign = _signed_sums(other_rows)

    def chunk(base: Array) -> tuple[Array, Array]:
        """The signed sum and the size of the terms, for one choice of the other rows' signs."""
        column_sums = [a[:, None] + b for a, b in zip(outer, inner + base[:, None], strict=True)]
        terms = functools.reduce(operator.mul, column_sums)
        by_outer = matmul(terms, inner_sign)
        return jnp.sum(by_outer * outer_sign), jnp.abs(terms).sum()

    totals, sizes = lax.map(chunk, weights[0] + others.T)
    total = jnp.sum(totals * other_sign)
    is_accurate = (total > sizes.sum() / _MAX_CANCELLATION[weights.dtype.itemsize]) & (total < jnp.inf)
    return jnp.log(jnp.where(is_accurate, total, 1) * 2.0 ** (1 - len(weights))), is_accurate
