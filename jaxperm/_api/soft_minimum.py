"""The soft minimum of the cost over all matchings, at a temperature T, and its derivatives:

    F = −T log per exp(gains / T),    ∂F/∂gains = −beliefs,    ∂F/∂T = −entropy

A gain is a cost with its sign turned.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._api import methods
from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._bp.entropy import derivative_in_fraction
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import rounded
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.config import Config
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.batching import over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, is_constant, no_tangent, with_custom_jvp
from jaxperm._runtime.loops import only_if
from jaxperm._runtime.trees import map_arrays

_HEADROOM = 2.0**-24  # a logit within this share of the dtype's largest number could overflow in a sum


class _ReducedGains(NamedTuple):
    """The gains less their dual variables. They have no derivative."""

    gains: Edges  # 0 in the best matching, and no more elsewhere
    offset: Array  # (...,) what that took from every matching's total gain


def soft_minimum(gains: Arguments, temperature: AnyArray, config: Config) -> methods.Value:
    problem, temperatures = _broadcast(gains, temperature)
    return _soft_minimum(None, config, problem, temperatures)


@compiled
def _broadcast(gains: Arguments, temperature: AnyArray) -> tuple[Problem, Array]:
    """Both with one batch shape. A temperature that is not positive and finite becomes NaN."""
    batch = jnp.broadcast_shapes(gains.batch_shape, temperature.shape)
    gains = dataclasses.replace(gains, weights=jnp.broadcast_to(gains.weights, (*batch, *gains.pair_shape)))
    # XLA reads a subnormal temperature as 0, so its bits tell whether it is positive.
    dtype = temperature.dtype
    bits = lax.bitcast_convert_type(temperature, jnp.int32 if dtype == jnp.float32 else jnp.int64)
    is_valid = (bits > 0) & (temperature < jnp.inf)
    usable = jnp.where(temperature > 0, temperature, jnp.finfo(dtype).tiny) + nan_unless(is_valid, dtype)
    return gains.problem(), jnp.broadcast_to(usable, batch)


def _value(_: None, config: Config, gains: Problem, temperature: Array) -> methods.Value:
    problem, offset = _to_logits(gains, temperature)
    solved = methods.value(problem, config)
    return methods.Value(-temperature * solved.value - offset, solved.converged)


def _jvp(
    _: None, primals: tuple[Config, Problem, Array], tangents: tuple[Config, Problem, Array]
) -> tuple[methods.Value, methods.Value]:
    """The chain rule would get the derivative in T as a small difference of terms as large as costs / T."""
    config, gains, temperature = primals
    _config_tangent, gains_tangent, temperature_tangent = tangents
    problem, offset = _to_logits(gains, temperature)

    solved: methods.ValueAndBeliefs | methods.ValueAndEntropy
    if is_constant(temperature_tangent):
        solved = methods.value_and_beliefs(problem, config)
        tangent = jnp.zeros_like(solved.value)
    else:
        solved = methods.value_and_entropy(problem, config)
        tangent = -solved.entropy * temperature_tangent
    if not is_constant(gains_tangent.edges):
        tangent -= problem.dot(solved.beliefs, dense_tangent(gains_tangent.edges, solved.beliefs))
    if gains_tangent.fraction is not None and not is_constant(gains_tangent.fraction):
        tangent -= temperature * derivative_in_fraction(problem, solved.beliefs) * gains_tangent.fraction

    result = methods.Value(-temperature * solved.value - offset, solved.converged)
    return result, methods.Value(tangent, no_tangent(solved.converged))


_soft_minimum = with_custom_jvp(_value, _jvp)


def _to_logits(gains: Problem, temperature: Array) -> tuple[Problem, Array]:
    """gains / T, and the part of the total gain that was left out of that so that it would not overflow."""
    overflows = _would_overflow(gains, temperature)
    reduced = None
    if not arrays.is_readable(overflows) or np.asarray(overflows).any():
        reduced = _reduce_by_duals(gains, overflows)
    return _divide(gains, temperature, reduced)


@compiled
def _would_overflow(gains: Problem, temperature: Array) -> Array:
    limit = _HEADROOM * jnp.finfo(temperature.dtype).max * temperature

    def is_too_large(gain: Array) -> Array:
        return (jnp.abs(gain) > per_matrix(limit, gain)) & (gain > -jnp.inf)

    return gains.total(map_arrays(is_too_large, gains.edges)) > 0


@compiled
def _reduce_by_duals(gains: Problem, is_wanted: Array) -> _ReducedGains:
    """The matrices that are not wanted, or have no matching, stay as they are."""
    return over_batch(_reduce_stack, (lax.stop_gradient(gains), is_wanted), is_wanted.ndim)


def _reduce_stack(stack: tuple[Problem, Array]) -> _ReducedGains:
    gains, is_wanted = stack

    def clamp(gain: Array, is_in_matching: Array) -> Array:
        return jnp.where(is_in_matching, 0, jnp.minimum(gain, 0))

    def reduce(unchanged: _ReducedGains) -> _ReducedGains:
        best, _ = max_weight_matching(gains)
        reduced = _ReducedGains(map_arrays(clamp, best.logits, best.chosen), best.offset)
        applies = is_wanted & best.feasible
        return map_arrays(lambda new, old: jnp.where(per_matrix(applies, new), new, old), reduced, unchanged)

    no_offset = jnp.zeros_like(is_wanted, gains.edges.pairs.dtype)
    return only_if(is_wanted.any(), reduce, _ReducedGains(gains.edges, no_offset), reads=stack)


@compiled
def _divide(gains: Problem, temperature: Array, reduced: _ReducedGains | None) -> tuple[Problem, Array]:
    """The reduced gains over T, with the derivatives of the original ones; and their offset."""
    if reduced is None:
        reduced = _ReducedGains(lax.stop_gradient(gains.edges), jnp.zeros_like(temperature))

    def divide(gain: Array, reduced_gain: Array) -> Array:
        scale = per_matrix(temperature, gain)
        is_allowed = reduced_gain / lax.stop_gradient(scale) != -jnp.inf
        zero_with_derivative = rounded(gain) - lax.stop_gradient(jnp.where(jnp.isfinite(gain), gain, 0))
        numerator = jnp.where(is_allowed, zero_with_derivative + reduced_gain, 0)
        return jnp.where(is_allowed, numerator / scale, -jnp.inf)

    return gains.with_edges(map_arrays(divide, gains.edges, reduced.gains)), reduced.offset
