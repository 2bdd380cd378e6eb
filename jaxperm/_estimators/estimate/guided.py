"""A random estimate for each matrix of a stack, guided by belief propagation, and its one derivative.

Fractional belief propagation gives dual variables, which scale the weights into range, and beliefs, which guide the
estimate. That is unbiased whether they have converged or not. Where it fails, their result stands in for it.

The gradient of the value in the logits is the estimated marginals. Every other derivative is refused.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._bp.config import check_stopping
from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.log_domain import beliefs_and_duals
from jaxperm._bp.outputs import Outputs
from jaxperm._estimators.estimate.dispatch import estimate_one
from jaxperm._estimators.estimate.frontier import TAPE_BYTES
from jaxperm._estimators.estimate.replicates import RandomEstimate
from jaxperm._problem.layouts import layout_of, shifted
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix, present
from jaxperm._runtime.batching import for_each_with_key, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, no_tangent, with_custom_jvp, with_transpose
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import Tree, map_arrays

_GUIDING_FRACTION = 0.5
_GUIDING_TOL = 1e-3


class _Guide(NamedTuple):
    scaled: Problem  # weights with slack, divided by the exponentials of the dual variables
    beliefs: Edges
    log_scale: Array  # (...,) what the scaling took from the log-permanent


def _guide(problem: Problem, messages: Array) -> _Guide:
    """For one matrix of logits whose `messages` are in range."""
    # The solver's floor under 1 − B keeps the scaled weight of a certain pair in range.
    log_floor = math.log(jnp.finfo(messages.dtype).eps)
    log_beliefs, (row_duals, col_duals) = beliefs_and_duals(problem, messages, log_floor)
    weights = map_arrays(jnp.exp, shifted(layout_of(problem), problem.edges, row_duals, col_duals))
    beliefs = map_arrays(jnp.exp, log_beliefs)
    if not weights.has_slack:
        never_unmatched = (jnp.zeros_like(row_duals), jnp.zeros_like(col_duals))
        weights = Edges(weights.pairs, *never_unmatched)
        beliefs = Edges(beliefs.pairs, *never_unmatched)
    return _Guide(Problem(weights, False, problem.pattern), beliefs, row_duals.sum() + col_duals.sum())


@functools.partial(compiled, static_argnums=0)
def _guided_estimate(width: int, key: Array, problem: Problem) -> RandomEstimate:
    """For a problem in logits with no more columns than rows."""
    batch = problem.batch_shape
    dtype = problem.edges.pairs.dtype
    fraction = jnp.full_like(problem.total(problem.edges.pairs), _GUIDING_FRACTION)
    problem = dataclasses.replace(problem, fraction=fraction)
    config = check_stopping(_GUIDING_TOL, None, dtype, (), problem.pattern is not None)
    point = fixed_point(problem, config, Outputs(rescaled=True))
    rescaled = present(point.rescaled)
    exists = jnp.isfinite(point.value)

    def zero_unless_exists(tree: Tree) -> Tree:
        return map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, 0), tree)

    in_range = problem.with_edges(zero_unless_exists(rescaled.logits))
    guide = over_items(_guide, len(batch))(in_range, zero_unless_exists(rescaled.messages))
    beliefs = zero_unless_exists(guide.beliefs)

    def estimate_item(key: Array, item: tuple[Problem, Edges]) -> RandomEstimate:
        return estimate_one(key, *item, width)

    estimate = for_each_with_key(estimate_item, key, (guide.scaled, beliefs), batch, TAPE_BYTES)
    succeeded = exists & jnp.isfinite(estimate.log_value) & (estimate.standard_error < jnp.inf)
    zero_or_nan = nan_unless(~jnp.isnan(point.value), dtype)

    def marginal_or_belief(marginal: Array, belief: Array) -> Array:
        return jnp.where(per_matrix(succeeded, marginal), marginal, belief) + per_matrix(zero_or_nan, marginal)

    return RandomEstimate(
        log_value=jnp.where(succeeded, rescaled.offset + (guide.log_scale + estimate.log_value), point.value),
        standard_error=jnp.where(succeeded, estimate.standard_error, jnp.where(exists, jnp.inf, zero_or_nan)),
        marginals=map_arrays(marginal_or_belief, estimate.marginals, beliefs),
    )


def _guided_estimate_jvp(
    width: int, primals: tuple[Array, Problem], tangents: tuple[Array, Problem]
) -> tuple[RandomEstimate, RandomEstimate]:
    key, problem = primals
    _, problem_tangent = tangents
    estimate = guided_estimate(width, key, problem)
    direction = dense_tangent(problem_tangent.edges, problem.edges)
    gradient = estimate.marginals if problem.edges.has_slack else Edges(estimate.marginals.pairs)
    gradient = _refusing_second_derivative(None, gradient, problem.edges)
    return estimate, no_tangent(estimate)._replace(log_value=problem.dot(gradient, direction))


guided_estimate = with_custom_jvp(_guided_estimate, _guided_estimate_jvp)


def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "beyond the size that it sums exactly, estimate has a first derivative of log_permanent and no other: "
        "differentiate jaxperm.marginals, or pass Estimate.marginals through jax.lax.stop_gradient"
    )


def _gradient_at(_: None, gradient: Edges, logits: Edges) -> Edges:
    """The gradient as a function of the logits, so that a derivative in them reaches `_refuse`."""
    return gradient


_refusing_second_derivative = with_custom_jvp(_gradient_at, _refuse)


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
