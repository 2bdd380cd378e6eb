"""Gains over a temperature, without overflow. A gain is a cost with its sign turned."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._assignment.reduction import exceeds, less_duals_where, with_values
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import HEADROOM, divide_within
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike
from jaxperm._runtime.trees import map_arrays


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


def divide_after_duals(gains: Problem, temperature: Array) -> tuple[Problem, Array]:
    """gains / T, and the total gain that was left out first. A matrix that would overflow loses its duals."""
    overflows = _would_overflow(gains, temperature)
    if arrays.is_readable(overflows) and not np.asarray(overflows).any():
        return _divide(gains, temperature, None)
    return _divide(gains, temperature, less_duals_where(gains, overflows, snap=True))


@compiled
def _would_overflow(gains: Problem, temperature: Array) -> Array:
    return exceeds(gains, HEADROOM * jnp.finfo(temperature.dtype).max * temperature)


@compiled
def _divide(gains: Problem, temperature: Array, reduced: tuple[Edges, Array] | None) -> tuple[Problem, Array]:
    offset = jnp.zeros_like(temperature)
    if reduced is not None:
        gains, offset = with_values(gains, reduced[0]), reduced[1]
    return over_temperature(gains, temperature, np.inf), offset


def over_temperature(gains: Problem, temperature: Array, limit: float) -> Problem:
    """gains / T, where a finite gain stays within ±`limit`."""
    return gains.with_edges(map_arrays(lambda x: divide_within(x, per_matrix(temperature, x), limit), gains.edges))
