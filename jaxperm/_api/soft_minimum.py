"""The soft minimum of the cost over all matchings, at a temperature T, and its derivatives:

    F = −T log per exp(gains / T),    ∂F/∂gains = −beliefs,    ∂F/∂T = −entropy

A gain is a cost with its sign turned.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.shared.entropy import change_of_value
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Problem, per_matrix, present
from jaxperm._problem.temperature import with_temperature
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import is_constant, no_tangent, with_custom_jvp
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Solver, Value

_HARD = 256  # a temperature below this many of the least normal number counts as 0


def soft_minimum(solver: Solver, gains: Arguments, temperature: AnyArray) -> Value:
    return _soft_minimum(None, solver, *with_temperature(gains, temperature, may_be_zero=True))


def _value(_: None, solver: Solver, gains: Problem, temperature: Array) -> Value:
    solved = solver.tempered(gains, temperature, with_beliefs=False, with_entropy=False)
    return Value(-solved.value, solved.status)


def _jvp(
    _: None, primals: tuple[Solver, Problem, Array], tangents: tuple[Solver, Problem, Array]
) -> tuple[Value, Value]:
    """The chain rule would get the derivative in T as a small difference of terms as large as costs / T."""
    solver, gains, temperature = primals
    _solver_tangent, gains_tangent, temperature_tangent = tangents
    gains, temperature = _constant_if_hard(gains, temperature)
    solved = solver.tempered(gains, temperature, with_beliefs=True, with_entropy=not is_constant(temperature_tangent))
    change = change_of_value(gains, present(solved.beliefs), gains_tangent, scale=temperature)
    if not is_constant(temperature_tangent):
        change += present(solved.entropy) * temperature_tangent
    return Value(-solved.value, solved.status), Value(-change, no_tangent(solved.status))


@compiled
def _constant_if_hard(gains: Problem, temperature: Array) -> tuple[Problem, Array]:
    """At a temperature of 0 the beliefs are piecewise constant. Their derivatives would be 0 / 0."""
    is_hard = temperature < _HARD * jnp.finfo(temperature.dtype).tiny
    edges, temperature = map_arrays(
        lambda x: jnp.where(per_matrix(is_hard, x), lax.stop_gradient(x), x), (gains.edges, temperature)
    )
    return gains.with_edges(edges), temperature


_soft_minimum = with_custom_jvp(_value, _jvp)
