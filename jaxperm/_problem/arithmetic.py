"""Sums that keep their digits, or their speed."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._runtime.platforms import Platform, by_platform

# jax 0.7.2 fuses a product too, and then walks down each column in turn. Beyond the cache a plain sum is faster there:
# three times, for a layer on `keypoints:1024`.
_MAX_WALKED_ENTRIES = 2**16 if jax.__version_info__ < (0, 10) else float("inf")
# From jax 0.12.2, the CPU multiplies a matrix and a vector one number at a time if it is asked for any precision.
# That would make the solver two to three times as slow on matrices above 32 × 32.
_PRECISION_SLOWS_THE_CPU = jax.__version_info__ >= (0, 12, 2)
HEADROOM = 2.0**-24  # logits that are scaled by this have no sum that overflows


class Split(NamedTuple):
    """A number `coarse + fine`, whose sum could round the second away. The first has no derivative."""

    coarse: Array
    fine: Array


def add_up(terms: Array, axis: int = 0) -> Array:
    """`terms.sum(axis)` as a product with ones, along the first or last axis, or the middle one of three.

    On the CPU a plain sum is fused with what makes its terms, and then runs one number at a time. This form makes
    `normal3:8` and `uniform:100` 1.2 to 1.4 times as fast. A GPU's compiler turns it back into a sum.
    """
    if terms.ndim == 1 or not jnp.issubdtype(terms.dtype, jnp.floating):  # a long line keeps more digits in a sum
        return terms.sum(axis)
    if axis == 0 and terms.size > _MAX_WALKED_ENTRIES:
        return terms.sum(0)
    if axis == 0:
        return _with_vector(functools.partial(jnp.tensordot, axes=1), jnp.ones(terms.shape[0], terms.dtype), terms)
    if axis == terms.ndim - 1:
        return matmul(terms, jnp.ones(terms.shape[-1], terms.dtype))
    return jnp.einsum("ij,ijl->il", jnp.ones(terms.shape[:2], terms.dtype), terms, precision=lax.Precision.HIGHEST)


def matmul(left: Array, right: Array) -> Array:
    """At full precision. An accelerator would else round the factors."""
    if min(left.ndim, right.ndim) == 1:
        return _with_vector(jnp.matmul, left, right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _with_vector(product: Callable[..., Array], left: Array, right: Array) -> Array:
    """A product at full precision, which the CPU has by default."""
    if not _PRECISION_SLOWS_THE_CPU:
        return product(left, right, precision=lax.Precision.HIGHEST)
    precisions = {Platform.CPU: lax.Precision.DEFAULT, Platform.ACCELERATOR: lax.Precision.HIGHEST}
    return by_platform(lambda platform: product(left, right, precision=precisions[platform]))


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < jnp.inf, x, 0)


def saturated(x: Array) -> Array:
    """Held within the dtype's range.

    A sum of finite logits must stay finite, since -inf says that no matching exists.
    """
    return jnp.clip(x, jnp.finfo(x.dtype).min, jnp.finfo(x.dtype).max)


def safe_unit(sizes: Array) -> Array:
    """The largest size for each matrix, held where it and its reciprocal are normal numbers."""
    tiny = jnp.finfo(sizes.dtype).tiny
    return jnp.clip(sizes.max(0), 4 * tiny, 0.25 / tiny)


def rounded(x: Array) -> Array:
    """`x`, with the same digits for every reader. A caller's logits need this before a shift is subtracted from them.

    XLA copies the caller's last product, as by a temperature, into each kernel that reads it, and may merge it with our
    subtraction into a fused multiply-add. Then `x − max(x)` is not 0 at the maximum: near 1e10 it is off by hundreds.
    Here the product meets a 0 that the compiler cannot foresee, and is rounded whether it is merged with that or not.
    """
    return x + jnp.where(x < jnp.inf, jnp.zeros_like(x), jnp.inf)


def subtract_compensated(entries: Array, first: Array, second: Array) -> Array:
    """`entries - first - second` for finite shifts, rounded against nothing larger than the result."""
    total = first + second
    # Knuth's two-sum gives what rounding took from the total. That has no derivative.
    first, second, fixed_total = lax.stop_gradient((first, second, total))
    second_kept = fixed_total - first
    error = (first - (fixed_total - second_kept)) + (second - second_kept)
    return (entries - total) - error


def subtract_huge(entries: Array, first: Array, second: Array) -> Array:
    """`subtract_compensated` for shifts whose sum could overflow. Only an entry of -inf gives -inf."""
    difference = 4 * subtract_compensated(entries / 4, first / 4, second / 4)
    return jnp.where(jnp.isfinite(entries), saturated(difference), entries)


def split_sum(terms: Array) -> Array:
    """The sum along axis 0. Whole nats add up exactly, so large terms of both signs cancel in any order."""
    whole = jnp.round(terms)
    scale = 2.0**-32  # so that no partial sum overflows
    parts, zero = (scale * whole, terms - whole), jnp.zeros_like(terms, shape=())
    wholes, fractions = lax.reduce(parts, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))
    return saturated(wholes / scale + fractions)
