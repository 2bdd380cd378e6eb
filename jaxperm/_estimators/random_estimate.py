"""What the random estimators have in common: their result, their run over a stack, and their one derivative.

The gradient of the value in the logits is defined as the estimated marginals. A second derivative is refused.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.guide import Guide
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix, present
from jaxperm._runtime.batching import for_each_with_key
from jaxperm._runtime.custom_jvp import dense_tangent, no_tangent, with_custom_jvp
from jaxperm._runtime.trees import map_arrays

Static = TypeVar("Static")


class RandomEstimate(NamedTuple):
    log_value: Array  # (...,)
    standard_error: Array  # (...,) inf where nothing can be said
    marginals: Edges | None  # of one copy of each column; None if they were not asked for


def estimate_each(
    estimate_one: Callable[[Array, Problem, Edges], RandomEstimate], key: Array, guide: Guide, entries_each: int
) -> RandomEstimate:
    """Run `estimate_one(key, scaled, beliefs)` on each matrix, and undo the scaling.

    A matrix without a matching gets -inf, an error of 0 and marginals of 0. An invalid one gets NaN.
    """

    def estimate_item(key: Array, item: tuple[Problem, Edges]) -> RandomEstimate:
        return estimate_one(key, *item)

    items = (guide.scaled, guide.beliefs)
    estimate = for_each_with_key(estimate_item, key, items, guide.scaled.batch_shape, entries_each)
    exists = jnp.isfinite(guide.log_scale)
    zero_or_nan = nan_unless(~jnp.isnan(guide.log_scale), guide.log_scale.dtype)
    estimate = map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, per_matrix(zero_or_nan, x)), estimate)
    return estimate._replace(log_value=guide.log_scale + estimate.log_value)


def with_marginals_as_gradient(
    estimator: Callable[[Static, Array, Problem], RandomEstimate],
    estimator_with_marginals: Callable[[Static, Array, Problem], RandomEstimate],
    refusal: str,
) -> Callable[[Static, Array, Problem], RandomEstimate]:
    """`estimator(static, key, problem)`, differentiable once in the problem's logits.

    The second estimator must give the same value from the same key. A second derivative raises `TypeError(refusal)`.
    """

    def refuse(*_: object) -> NoReturn:
        raise TypeError(refusal)

    # This is the gradient as a function of the logits, so that a derivative in them reaches `refuse`.
    gradient_at = with_custom_jvp(lambda _, gradient, logits: gradient, refuse)

    def rule(
        static: Static, primals: tuple[Array, Problem], tangents: tuple[Array, Problem]
    ) -> tuple[RandomEstimate, RandomEstimate]:
        key, problem = primals
        estimate = estimator_with_marginals(static, key, lax.stop_gradient(problem))
        marginals = present(estimate.marginals)
        gradient = gradient_at(None, marginals if problem.edges.has_slack else Edges(marginals.pairs), problem.edges)
        direction = dense_tangent(tangents[1].edges, problem.edges)
        if estimator is not estimator_with_marginals:
            estimate = estimate._replace(marginals=None)
        return estimate, no_tangent(estimate)._replace(log_value=problem.dot(gradient, direction))

    return with_custom_jvp(estimator, rule)
