"""A random estimate for each matrix of a stack, guided by belief propagation. Where it fails, Bethe's stands in for it.

The gradient of the value in the logits is the estimated marginals. Every other derivative is refused.
"""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.config import check_stopping, default_max_iter
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import Outputs
from jaxperm._estimators.estimate.dispatch import estimate_one
from jaxperm._estimators.estimate.frontier import TAPE_BYTES
from jaxperm._estimators.guide import Guide, find_guide
from jaxperm._estimators.random_estimate import RandomEstimate, estimate_each, with_marginals_as_gradient
from jaxperm._problem.arrays import is_known_false
from jaxperm._problem.problem import Problem, nan_unless, per_matrix, present
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import with_transpose
from jaxperm._runtime.loops import all_of, only_if
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

_REFUSAL = (
    "on a matrix too large to sum exactly, estimate has only the first derivative of its log_permanent: "
    "differentiate jaxperm.marginals, or pass Estimate.marginals through jax.lax.stop_gradient"
)


def _guided_estimate(width: int, key: Array, problem: Problem) -> RandomEstimate:
    """For a problem in logits. Without counts, it must have no more columns than rows."""
    estimate = _estimate_stack(width, key, find_guide(problem))
    if is_known_false(estimate.standard_error == jnp.inf):
        return estimate  # which spares compiling a second solver
    return _with_bethe_where_failed(problem, estimate)


guided_estimate = with_marginals_as_gradient(_guided_estimate, _guided_estimate, _REFUSAL)


@functools.partial(compiled, static_argnums=0)
def _estimate_stack(width: int, key: Array, guide: Guide) -> RandomEstimate:
    return estimate_each(functools.partial(estimate_one, width=width), key, guide, TAPE_BYTES)


@compiled
def _with_bethe_where_failed(problem: Problem, estimate: RandomEstimate) -> RandomEstimate:
    has_failed = estimate.standard_error == jnp.inf

    def bethes_if_failed(own: Array, bethes: Array) -> Array:
        return jnp.where(per_matrix(has_failed, own), bethes, own)

    def replace(estimate: RandomEstimate) -> RandomEstimate:
        config = check_stopping(None, default_max_iter(problem), estimate.log_value.dtype)
        point = converge(problem, config, Outputs(beliefs=True))
        marginals, beliefs = present(estimate.marginals), present(point.beliefs)
        if not beliefs.has_slack:
            beliefs = marginals._replace(pairs=beliefs.pairs)
        value = bethes_if_failed(estimate.log_value, point.value)
        return RandomEstimate(value, estimate.standard_error, map_arrays(bethes_if_failed, marginals, beliefs))

    return only_if(~all_of(~has_failed), replace, estimate, reads=problem)


def _refuse() -> NoReturn:
    raise TypeError(_REFUSAL)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivative(may_raise: bool, marginals: Array, value: Array) -> Array:
    """The marginals, with a derivative that is NaN, or raises in reverse mode.

    JAX does not tell which results of a function are used. It drops the others, so the refusal waits until it runs.
    Raising then takes a call to the host, which `jax.export` cannot store. So a traced program must do without.
    """
    return marginals


@refusing_derivative.defjvp
@with_default_settings
def _refusing_derivative_jvp(
    may_raise: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    marginals, _ = primals
    _, value_tangent = tangents

    @with_default_settings
    def forward(tangent: Array) -> Array:
        return nan_unless(tangent != tangent, tangent.dtype)  # `jax.jvp` runs this whether or not it is used

    @with_default_settings
    def backward(cotangent: Array) -> Array:
        if not may_raise:
            return nan_unless(cotangent == 0, cotangent.dtype)
        zeros: Array = jax.pure_callback(
            lambda x: _refuse() if x.any() else x, cotangent, cotangent, vmap_method="expand_dims"
        )
        return zeros

    tangent = jnp.ones_like(marginals) * per_matrix(value_tangent, marginals)
    return marginals, with_transpose(tangent, forward, backward)
