"""Glynn's formula (European Journal of Combinatorics, 2010): a short cut to the value, where its terms cancel little.

The permanent is the mean, over signs δ with δ_1 = 1, of Π_i δ_i Π_j Σ_i δ_i W_ij. That is one wide product with no
gather, several times faster than the sum over subsets.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The signs of this many rows fill the vector lanes, and with those of the next ones the cache. Chosen at n = 14 and 24.
_INNER_ROWS, _OUTER_ROWS = 7, 8
# How many times the sum of the terms' sizes may exceed their sum: an error of about 1e-5, or 1e-11 in float64.
_MAX_CANCELLATION = {4: 100.0, 8: 5e4}


def _signed_sums(rows: Array) -> tuple[Array, Array]:
    """For each choice of signs: the columns' sums `(n, choices)`, and the product of the signs."""
    signs = 1 - 2 * (np.arange(2 ** len(rows)) >> np.arange(len(rows))[:, None] & 1)
    sums = lax.dot(rows.T, signs.astype(rows.dtype), precision=lax.Precision.HIGHEST)
    return sums, jnp.asarray(signs.prod(0), rows.dtype)


def log_permanent(weights: Array) -> tuple[Array, Array]:
    """For one matrix of weights of at most about 1: the value, and whether it is accurate."""
    (inner, inner_sign), (outer, outer_sign), (rest, rest_sign) = (
        _signed_sums(rows)
        for rows in jnp.split(weights[1:], [_INNER_ROWS, min(_INNER_ROWS + _OUTER_ROWS, len(weights) - 1)])
    )

    def chunk(base: Array) -> tuple[Array, Array]:
        factors = (a[:, None] + b for a, b in zip(outer, inner + base[:, None], strict=True))
        terms = functools.reduce(operator.mul, factors)
        return jnp.sum(lax.dot(terms, inner_sign, precision=lax.Precision.HIGHEST) * outer_sign), jnp.abs(terms).sum()

    totals, sizes = lax.map(chunk, weights[0] + rest.T)
    total = jnp.sum(totals * rest_sign)
    is_accurate = (total > sizes.sum() / _MAX_CANCELLATION[weights.dtype.itemsize]) & (total < jnp.inf)
    return jnp.log(jnp.where(is_accurate, total, 1) * 2.0 ** (1 - len(weights))), is_accurate
