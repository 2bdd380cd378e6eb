"""y^c as a ratio of polynomials. With exp and log, a fractional sweep of 20 × 20 takes three times as long."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ORDER = 4


def power(bases: Array, exponent: Array) -> Array:
    """For small arrays, and bases in any range. On the CPU `**` calls a library for each entry."""
    return jnp.exp(exponent * jnp.log(bases))


def power_as_ratio(bases: Array, exponent: Array | None, wide: bool = False) -> tuple[Array, Array]:
    """A numerator and a denominator, right to rounding for bases from 1/4 to 1, or if `wide` from 1/16.

    In float32 this is Padé's approximant of y^c about y = 1, at twice the base. Its denominator has the numerator's
    coefficients in reverse. They are all positive, so nothing cancels.
    """
    if exponent is None:  # for 1
        return bases, jnp.ones_like(bases)
    if bases.dtype != jnp.float32:
        return power(jnp.maximum(bases, jnp.finfo(bases.dtype).eps), exponent), jnp.ones_like(bases)
    if wide:
        numerator, denominator = power_as_ratio(jnp.sqrt(bases), exponent)
        return numerator**2, denominator**2
    upper, lower = map(list, _coefficients(exponent))
    numerator, denominator = (functools.reduce(lambda a, b: a * bases + b, terms) for terms in (upper, lower))
    return numerator, denominator


@jax.jit  # so that it is traced once
def _coefficients(exponent: Array) -> Array:
    """`(2, 5, lanes)`, highest power first, and scaled so that both polynomials are 1 at a base of 1.

    That of y^k is `binomial(4, k)` times the k largest `j + c` and the 4 − k largest `j − c`, for j from 1 to 4.
    """
    powers, shape = np.arange(_ORDER + 1), (-1, *[1] * exponent.ndim)

    def column(values: np.ndarray) -> Array:
        return jnp.asarray(values.reshape(shape), exponent.dtype)

    product = column(np.array([math.comb(_ORDER, k) for k in powers]))
    for place in range(_ORDER):
        is_plus = place < powers
        product *= column(np.where(is_plus, _ORDER - place, place + 1)) + column(2 * is_plus - 1) * exponent
    both = jnp.stack([product[::-1], product]) * column(2.0 ** powers[::-1])
    return both / both.sum(1, keepdims=True)
