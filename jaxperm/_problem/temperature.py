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
from jaxperm._problem.arithmetic import HEADROOM, rounded
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.layouts import layout_of, line_max, shifted
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, exceeds, nan_unless, per_matrix
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike
from jaxperm._runtime.trees import map_arrays

_MAX_LOGIT = 2.0**-18  # as a share of the dtype's largest number
_LARGE_SHIFT = 2.0**13  # nats. A smaller one magnifies float32's rounding to less than 1e-3
_HUGE_LOGIT = 2.0**20  # nats. float32 rounds a larger one by more than a tenth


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
    fixed, fixed_temperature = lax.stop_gradient((gains, temperature))
    is_inside = ~(jnp.abs(fixed / fixed_temperature) >= limit)
    outside = jnp.where(jnp.isfinite(fixed), jnp.copysign(limit, fixed), fixed)
    return jnp.where(is_inside, jnp.where(is_inside, gains, 0) / fixed_temperature * _growth(temperature), outside)


def _growth(temperature: Array) -> Array:
    """1, with the derivatives of T₀ / T. A plain quotient's derivative has 1 / T², which overflows below 1e-19."""
    fixed = lax.stop_gradient(temperature)
    return 1 / (1 + (temperature - fixed) / fixed)


@compiled
def over_temperature(gains: Problem, temperature: Array) -> Problem:
    """For a `(...,)` temperature."""
    return gains.with_edges(map_arrays(lambda x: divide(x, per_matrix(temperature, x)), gains.edges))


def over_learnt_temperature(gains: Problem, temperature: Array) -> Problem:
    """`over_temperature`, whose derivative in T leaves out the fills of padding, such as a column of -1e9.

    Those change no belief, but the chain rule would multiply the rounding of their gradient by their size.
    """
    logits = over_temperature(gains, lax.stop_gradient(temperature))
    change = _growth(temperature) - 1
    rest = over_items(_without_fills, temperature.ndim)(logits)
    return logits.with_edges(map_arrays(lambda x, part: x + part * per_matrix(change, x), logits.edges, rest))


def _without_fills(one: Problem) -> Edges:
    """One matrix's logits less the large constants along its lines, with 0 for what is then still huge."""
    layout, bound = layout_of(one), HEADROOM * float(jnp.finfo(one.edges.pairs.dtype).max)
    logits = map_arrays(lambda x: jnp.clip(rounded(x), -bound, bound), one.edges)

    def shift(pairs: Array, side: int) -> Array:
        largest = lax.stop_gradient(line_max(layout, pairs, logits.unmatched(side), side))
        return jnp.where(jnp.abs(largest) > _LARGE_SHIFT, largest, 0)

    rows = shift(logits.pairs, ROWS)
    cols = shift(logits.pairs - layout.broadcast(rows, ROWS), COLS)
    return map_arrays(lambda x: jnp.where(jnp.abs(x) < _HUGE_LOGIT, x, 0), shifted(layout, logits, rows, cols))


@compiled
def would_overflow(gains: Problem, temperature: Array) -> Array:
    """Which matrices have logits that are too large to be added up."""
    return exceeds(gains, HEADROOM * jnp.finfo(temperature.dtype).max * temperature)


@compiled
def over_temperature_unless(is_kept: Array, gains: Problem, temperature: Array) -> Problem:
    """`over_temperature`, but some matrices keep their gains. All have the derivatives of the quotient."""
    logits = over_temperature(gains, temperature)
    values = map_arrays(lambda x, y: jnp.where(per_matrix(is_kept, x), x, y), gains.edges, logits.edges)
    return logits.with_values(lax.stop_gradient(values))


def lowest_temperature(largest_gain: Array) -> Array:
    """One at which no logit overflows. Raising a temperature to this changes no digit, since it is next to 0."""
    return largest_gain * (1 / (_MAX_LOGIT * float(jnp.finfo(largest_gain.dtype).max)))
