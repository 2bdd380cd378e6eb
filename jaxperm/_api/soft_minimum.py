"""The soft minimum of the cost over all matchings, at a temperature T, and its derivatives:

    F = −T log per exp(gains / T),    ∂F/∂gains = −beliefs,    ∂F/∂T = −entropy

A gain is a cost with its sign turned.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._assignment.reduction import exceeds, less_duals_where, with_values
from jaxperm._bp.entropy import change_of_value
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import is_constant, no_tangent, with_custom_jvp
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Solver, Value

_HEADROOM = 2.0**-24  # a logit within this share of the dtype's largest number could overflow in a sum


def soft_minimum(solver: Solver, gains: Arguments, temperature: AnyArray) -> Value:
    return _soft_minimum(None, solver, *_broadcast(gains, temperature))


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


def _value(_: None, solver: Solver, gains: Problem, temperature: Array) -> Value:
    problem, offset = _to_logits(gains, temperature)
    value, status = solver.value(problem)
    return Value(-temperature * value - offset, status)


def _jvp(
    _: None, primals: tuple[Solver, Problem, Array], tangents: tuple[Solver, Problem, Array]
) -> tuple[Value, Value]:
    """The chain rule would get the derivative in T as a small difference of terms as large as costs / T."""
    solver, gains, temperature = primals
    _solver_tangent, gains_tangent, temperature_tangent = tangents
    problem, offset = _to_logits(gains, temperature)

    if is_constant(temperature_tangent):
        optimum = solver.optimum(problem)
        tangent = jnp.zeros_like(optimum.value)
    else:
        optimum, entropy = solver.optimum_and_entropy(problem)
        tangent = -entropy * temperature_tangent
    tangent -= change_of_value(problem, optimum.beliefs, gains_tangent, scale=temperature)
    result = Value(-temperature * optimum.value - offset, optimum.status)
    return result, Value(tangent, no_tangent(optimum.status))


_soft_minimum = with_custom_jvp(_value, _jvp)


def _to_logits(gains: Problem, temperature: Array) -> tuple[Problem, Array]:
    """gains / T, and the part of the total gain that was left out of that so that it would not overflow."""
    overflows = _would_overflow(gains, temperature)
    if arrays.is_readable(overflows) and not np.asarray(overflows).any():
        return _divide(gains, temperature, None)
    return _divide(gains, temperature, less_duals_where(gains, overflows, snap=True))


@compiled
def _would_overflow(gains: Problem, temperature: Array) -> Array:
    return exceeds(gains, _HEADROOM * jnp.finfo(temperature.dtype).max * temperature)


@compiled
def _divide(gains: Problem, temperature: Array, reduced: tuple[Edges, Array] | None) -> tuple[Problem, Array]:
    """The reduced gains over T, with the derivatives of the original ones; and their offset."""
    offset = jnp.zeros_like(temperature)
    if reduced is not None:
        gains, offset = with_values(gains, reduced[0]), reduced[1]

    def divide(gain: Array) -> Array:
        scale = per_matrix(temperature, gain)
        is_allowed = lax.stop_gradient(gain / scale) != -jnp.inf
        return jnp.where(is_allowed, jnp.where(is_allowed, gain, 0) / scale, -jnp.inf)

    return gains.with_edges(map_arrays(divide, gains.edges)), offset
