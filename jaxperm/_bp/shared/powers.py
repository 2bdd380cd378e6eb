"""The power (1 − B)^c of a sweep, which with exp and log would take much of its time on the CPU."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_DEGREE = 4
_BINOMIAL_TERMS = 7


def power(bases: Array, exponent: Array | float) -> Array:
    """For small arrays, and bases in any range. On the CPU `**` calls a library for each entry."""
    return jnp.exp(exponent * jnp.log(bases))


def power_near_one(bases: Array, exponent: Array | float) -> Array:
    """Right to rounding for bases from 1 to 1.25 and exponents from 1 to 2. In float32 it is the binomial series."""
    if bases.dtype != jnp.float32:
        return power(bases, exponent)
    total, excess = jnp.ones_like(bases), bases - 1
    for k in reversed(range(_BINOMIAL_TERMS)):
        # XLA would give each `exponent - k` a kernel of its own.
        total = 1 + (exponent * excess - k * excess) * total * (1 / (k + 1))
    return total


def power_as_ratio(bases: Array, exponent: Array | None, wide: bool = False) -> tuple[Array, Array]:
    """A numerator and a denominator, right to rounding for bases from 1/4 to 1, or if `wide` from 1/16.

    In float32 this is the [4/4] Padé approximant of y^c about y = 1, at twice the base. An exponent of None means 1.
    """
    if exponent is None:
        return bases, jnp.ones_like(bases)
    if bases.dtype != jnp.float32:
        return power(jnp.maximum(bases, jnp.finfo(bases.dtype).eps), exponent), jnp.ones_like(bases)
    if wide:
        numerator, denominator = power_as_ratio(jnp.sqrt(bases), exponent)
        return numerator**2, denominator**2
    upper, lower = _pade_coefficients(exponent)
    return _horner(jnp.unstack(upper), bases), _horner(jnp.unstack(lower), bases)


def _horner(coefficients: Sequence[Array], x: Array) -> Array:
    first, second, *rest = coefficients
    total = first * x + second
    for coefficient in rest:
        total = total * x + coefficient
    return total


@jax.jit  # so that it is traced once
def _pade_coefficients(exponent: Array) -> Array:
    """`(2, 5, batch)`, highest power first, and scaled so that both polynomials are 1 at a base of 1.

    In the numerator, that of y^k is `binomial(4, k)` times the k largest `j + c` and the 4 − k largest `j − c`, for j
    from 1 to 4. The denominator has the same in reverse. All are positive, so nothing cancels.
    """
    powers = np.arange(_DEGREE + 1)

    def column(values: np.ndarray) -> Array:
        return jnp.asarray(values.reshape(-1, *[1] * exponent.ndim), exponent.dtype)

    product = column(np.array([math.comb(_DEGREE, k) for k in powers]))
    for place in range(_DEGREE):
        is_plus = place < powers
        j = column(np.where(is_plus, _DEGREE - place, place + 1))
        product *= j + column(2 * is_plus - 1) * exponent
    both = jnp.stack([product[::-1], product]) * column(2.0 ** powers[::-1])
    return both / both.sum(1, keepdims=True)
