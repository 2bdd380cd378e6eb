"""The choice between belief propagation and the exact sum, for what is built on either."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._assignment.max_weight import reduce_by_duals, reduce_by_duals_if_large, subtract_shifts
from jaxperm._bp.entropy import bethe_entropy
from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.outputs import Outputs
from jaxperm._estimators.exact.api import exact_value, exact_value_and_beliefs
from jaxperm._problem.config import Config
from jaxperm._problem.problem import Edges, Problem, present
from jaxperm._runtime.compilation import compiled


def value(problem: Problem, config: Config) -> tuple[Array, Any]:
    """Here and below, the last result is which matrices converged."""
    if config.is_exact:
        return exact_value(problem, config.copies), np.True_
    point = fixed_point(problem, config)
    return point.value, point.converged


def value_and_beliefs(problem: Problem, config: Config) -> tuple[Array, Edges, Any]:
    if config.is_exact:
        return *exact_value_and_beliefs(problem, config.copies), np.True_
    point = fixed_point(problem, config, Outputs(beliefs=True))
    return point.value, present(point.beliefs), point.converged


def reduced(problem: Problem, config: Config, with_beliefs: bool = False) -> tuple[Problem, Array, Any, Any]:
    """The logits less the constants along their lines that would cancel in a probability; their value and beliefs."""
    if config.is_exact:
        problem = _reduce_by_duals_if_large(problem)
        if with_beliefs:
            return problem, *value_and_beliefs(problem, config)
        return problem, exact_value(problem, config.copies), None, np.True_
    point = fixed_point(problem, config, Outputs(reduced=True, beliefs=with_beliefs))
    rest = present(point.reduced)
    return _subtract_shifts(problem, rest.row_shift, rest.col_shift), rest.value, point.beliefs, point.converged


def with_entropy(problem: Problem, config: Config) -> tuple[Array, Edges, Array, Any]:
    """The value, the beliefs, and the value less the expected logit in a form that does not cancel."""
    if config.is_exact:
        return *_with_exact_entropy(problem, config.copies), np.True_
    value, beliefs, converged = value_and_beliefs(problem, config)
    return value, beliefs, bethe_entropy(problem, beliefs), converged


_subtract_shifts, _reduce_by_duals_if_large = compiled(subtract_shifts), compiled(reduce_by_duals_if_large)


@functools.partial(compiled, static_argnums=1)
def _with_exact_entropy(problem: Problem, copies: int) -> tuple[Array, Edges, Array]:
    problem, offset = reduce_by_duals(problem)
    value, beliefs = exact_value_and_beliefs(problem, copies)
    # A mask's logit times the derivative of its belief would overflow on the way to 0.
    logits = jax.tree.map(lambda x, belief: jnp.where(belief > 0, x, 0), problem.edges, beliefs)
    return (
        value + offset,
        beliefs,
        jnp.maximum(jnp.where(value == -jnp.inf, 0, value) - problem.dot(beliefs, logits), 0),
    )
