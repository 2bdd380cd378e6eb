"""Gains over a temperature T, however low. A gain is a cost with its sign turned.

`divide` is the package's only division by a temperature. It clips a quotient that would overflow, so a caller first
makes sure that clipping loses nothing. One that may search subtracts the duals of the best matching where
`would_overflow` says so, enumeration subtracts the best score, and the fixed sweeps take `lowest_temperature`.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import HEADROOM
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Problem, exceeds, nan_unless, per_matrix
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike
from jaxperm._runtime.trees import map_arrays

_MAX_LOGIT = 2.0**-18  # as a share of the dtype's largest number


@functools.partial(compiled, static_argnames="may_be_zero")
def with_temperature(gains: Arguments, temperature: AnyArray, may_be_zero: bool) -> tuple[Problem, Array]:
    """Both with one batch shape. A bad temperature becomes NaN, as do its gains; and 0 the least normal number."""
    batch = jnp.broadcast_shapes(gains.batch_shape, temperature.shape)
    # XLA reads a subnormal temperature as 0, so its bits tell whether it is positive.
    dtype = temperature.dtype
    integer = jnp.int32 if dtype == jnp.float32 else jnp.int64
    bits = lax.bitcast_convert_type(temperature, integer)
    is_zero = (bits == 0) | (bits == jnp.iinfo(integer).min)
    zero_or_nan = nan_unless(((bits > 0) | (is_zero & may_be_zero)) & (temperature < jnp.inf), dtype)
    least = jnp.finfo(dtype).tiny
    usable = jnp.broadcast_to(temperature + jnp.where(temperature < least, least, 0) + zero_or_nan, batch)

    weights = jnp.broadcast_to(gains.weights, (*batch, *gains.pair_shape))
    problem = dataclasses.replace(
        gains, weights=weights + per_matrix(jnp.broadcast_to(zero_or_nan, batch), weights)
    ).problem()
    both: tuple[Problem, Array] = problem, usable
    return shard_alike(both, len(batch)) if has_explicit_mesh(both) else both


def divide(gains: Array, temperature: Array, limit: float | None = None) -> Array:
    """A finite gain stays within ±`limit`, or else within the dtype's range. Beyond that its derivatives are 0."""
    limit = limit or float(jnp.finfo(gains.dtype).max)
    fixed = lax.stop_gradient(gains)
    is_inside = ~(jnp.abs(fixed / lax.stop_gradient(temperature)) >= limit)
    outside = jnp.where(jnp.isfinite(fixed), jnp.copysign(limit, fixed), fixed)
    return jnp.where(is_inside, jnp.where(is_inside, gains, 0) / temperature, outside)


@compiled
def over_temperature(gains: Problem, temperature: Array) -> Problem:
    """For a `(...,)` temperature."""
    return gains.with_edges(map_arrays(lambda x: divide(x, per_matrix(temperature, x)), gains.edges))


@compiled
def would_overflow(gains: Problem, temperature: Array) -> Array:
    """Which matrices have logits that are too large to be added up."""
    return exceeds(gains, HEADROOM * jnp.finfo(temperature.dtype).max * temperature)


def lowest_temperature(largest_gain: Array) -> Array:
    """One at which no logit overflows. Raising a temperature to this changes no digit, since it is next to 0."""
    return largest_gain / (_MAX_LOGIT * float(jnp.finfo(largest_gain.dtype).max))
