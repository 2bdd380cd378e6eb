"""The `Estimator` of `estimate`. Where its random estimate fails, Bethe's approximation stands in for that."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.config import check_stopping, default_max_iter
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import Outputs
from jaxperm._estimators.estimate.dispatch import estimate_one
from jaxperm._estimators.estimate.frontier import TAPE_BYTES
from jaxperm._estimators.guide import Guide
from jaxperm._estimators.pipeline import Estimator
from jaxperm._estimators.random_estimate import RandomEstimate, estimate_each
from jaxperm._problem.arrays import is_known_false
from jaxperm._problem.problem import Problem, per_matrix, present
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import all_of, only_if
from jaxperm._runtime.trees import map_arrays


def estimate_or_bethe(estimator: Estimator, key: Array, problem: Problem, guide: Guide) -> RandomEstimate:
    estimate = _estimate_stack(estimator.width, key, guide)
    if is_known_false(estimate.standard_error == jnp.inf):
        return estimate  # which spares compiling a second solver
    return _with_bethe_where_failed(problem, estimate)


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
