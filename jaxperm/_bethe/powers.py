"""(1 − B)^c without a logarithm and an exponential, which would be most of a fractional sweep."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._structure.sums import at_least, stored

_ORDER = 4
# XLA shares the longer kernel among threads, which costs more than it saves below this size. Chosen on `tracking`.
_LEAST_ENTRIES = 2**13


def power_pays(terms: Array) -> bool:
    return terms.dtype == jnp.float32 and terms.size >= _LEAST_ENTRIES


def complement_power(beliefs: Array, fraction: Array) -> Array:
    """To float32's rounding for beliefs up to 3/4, and roughly beyond. The fraction has one value for each lane.

    This is Padé's approximant of y^c about y = 1, at y = 2 (1 − B). Its denominator has the numerator's coefficients in
    reverse. They are all positive, so nothing cancels.
    """
    coefficients = list(stored(_coefficients(fraction)))

    def ratio(y: Array | float) -> Array:
        lower, upper = (functools.reduce(lambda a, b: a * y + b, order) for order in (coefficients, coefficients[::-1]))
        return upper / lower

    return ratio(at_least(2 - 2 * beliefs, 0.01)) * (1 / ratio(2.0))


def _coefficients(fraction: Array) -> Array:
    """That of y^k is `binomial(4, k)` times the k largest `j + c` and the 4 − k largest `j − c`, for j from 1 to 4."""
    powers, shape = np.arange(_ORDER + 1), (-1, *[1] * fraction.ndim)

    def column(values: np.ndarray) -> Array:
        return jnp.asarray(values.reshape(shape), fraction.dtype)

    product = column(np.array([math.comb(_ORDER, k) for k in powers]))
    for place in range(_ORDER):
        is_plus = place < powers
        product *= column(np.where(is_plus, _ORDER - place, place + 1)) + column(2 * is_plus - 1) * fraction
    return product
