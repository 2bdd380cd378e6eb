"""The soft minimum of the cost over all matchings, at a temperature T, and its derivatives:

    F = −T log per exp(gains / T),    ∂F/∂gains = −beliefs,    ∂F/∂T = −entropy

A gain is a cost with its sign turned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.shared.entropy import change_of_value
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Problem, per_matrix, present
from jaxperm._problem.temperature import with_temperature
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, is_constant, no_tangent, with_custom_jvp
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Solver, Tempered, Value

_HARD = 256  # a temperature below this many of the least normal number counts as 0


class _Wanted(NamedTuple):
    beliefs: bool = False
    entropy: bool = False


_Inputs = tuple[Solver, Problem, Array]


def soft_minimum(solver: Solver, gains: Arguments, temperature: AnyArray) -> Value:
    solved = _tempered(_Wanted(), solver, *with_temperature(gains, temperature, may_be_zero=True))
    return Value(-solved.value, solved.status)


def _solve(wanted: _Wanted, solver: Solver, gains: Problem, temperature: Array) -> Tempered:
    return _only(wanted, solver.tempered(gains, temperature, *wanted))


def _only(wanted: _Wanted, solved: Tempered) -> Tempered:
    return solved._replace(
        beliefs=solved.beliefs if wanted.beliefs else None, entropy=solved.entropy if wanted.entropy else None
    )


def _jvp(wanted: _Wanted, primals: _Inputs, tangents: _Inputs) -> tuple[Tempered, Tempered]:
    """The chain rule would get the derivative in T as a small difference of terms as large as costs / T."""
    (solver, gains, temperature), (_, d_gains, d_temperature) = primals, tangents
    solved = _tempered(_Wanted(True, wanted.entropy or not is_constant(d_temperature)), *primals)
    d_value = change_of_value(gains, present(solved.beliefs), d_gains, scale=temperature)
    if not is_constant(d_temperature):
        d_value += present(solved.entropy) * d_temperature
    change = no_tangent(_only(wanted, solved))
    if wanted.beliefs:  # for a higher derivative
        directions = dense_tangent(tangents[1:], primals[1:])
        _, change = jax.jvp(lambda *x: _solve(wanted, solver, *_constant_if_hard(*x)), primals[1:], directions)
    return _only(wanted, solved), change._replace(value=d_value)


@compiled
def _constant_if_hard(gains: Problem, temperature: Array) -> tuple[Problem, Array]:
    """At a temperature of 0 the beliefs are piecewise constant. Their derivatives would be 0 / 0."""
    is_hard = temperature < _HARD * jnp.finfo(temperature.dtype).tiny
    edges, temperature = map_arrays(
        lambda x: jnp.where(per_matrix(is_hard, x), lax.stop_gradient(x), x), (gains.edges, temperature)
    )
    return gains.with_edges(edges), temperature


_tempered = with_custom_jvp(_solve, _jvp)
