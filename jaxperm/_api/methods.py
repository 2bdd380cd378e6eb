"""The choice between belief propagation and the exact sum, for what is built on either.

The value is the log-partition function log Z, and the beliefs are its gradient in the logits.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._assignment.max_weight import reduce_by_duals, reduce_by_duals_if_large, subtract_shifts
from jaxperm._bp.entropy import bethe_entropy
from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.outputs import Outputs
from jaxperm._estimators.exact.api import exact_value, exact_value_and_beliefs
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.config import Config
from jaxperm._problem.problem import Edges, Problem, present
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays

ALWAYS_CONVERGED = np.array(True)  # the exact method's flag, for any batch

_subtract_shifts = compiled(subtract_shifts)
_reduce_by_duals_if_large = compiled(reduce_by_duals_if_large)


class Value(NamedTuple):
    value: Array  # (...,)
    converged: AnyArray  # (...,)


class ValueAndBeliefs(NamedTuple):
    value: Array  # (...,)
    beliefs: Edges
    converged: AnyArray  # (...,)


class ValueAndEntropy(NamedTuple):
    value: Array  # (...,)
    beliefs: Edges
    entropy: Array  # (...,) the value less the expected logit, in a form that does not cancel
    converged: AnyArray  # (...,)


class ReducedProblem(NamedTuple):
    problem: Problem  # the logits, less the constants along their lines that would cancel in a probability
    value: Array  # (...,) of those logits
    beliefs: Edges | None  # if they were asked for
    converged: AnyArray  # (...,)


def value(problem: Problem, config: Config) -> Value:
    if config.is_exact:
        return Value(exact_value(problem, config.copies), ALWAYS_CONVERGED)
    point = fixed_point(problem, config)
    return Value(point.value, point.converged)


def value_and_beliefs(problem: Problem, config: Config) -> ValueAndBeliefs:
    if config.is_exact:
        log_partition, beliefs = exact_value_and_beliefs(problem, config.copies)
        return ValueAndBeliefs(log_partition, beliefs, ALWAYS_CONVERGED)
    point = fixed_point(problem, config, Outputs(beliefs=True))
    return ValueAndBeliefs(point.value, present(point.beliefs), point.converged)


def value_and_entropy(problem: Problem, config: Config) -> ValueAndEntropy:
    if config.is_exact:
        log_partition, beliefs, entropy = _exact_value_beliefs_and_entropy(problem, config.copies)
        return ValueAndEntropy(log_partition, beliefs, entropy, ALWAYS_CONVERGED)
    solved = value_and_beliefs(problem, config)
    return ValueAndEntropy(solved.value, solved.beliefs, bethe_entropy(problem, solved.beliefs), solved.converged)


@functools.partial(compiled, static_argnums=1)
def _exact_value_beliefs_and_entropy(problem: Problem, copies: int) -> tuple[Array, Edges, Array]:
    problem, offset = reduce_by_duals(problem)
    log_partition, beliefs = exact_value_and_beliefs(problem, copies)
    # A mask's logit times the derivative of its belief would overflow on the way to 0.
    logits = map_arrays(lambda logit, belief: jnp.where(belief > 0, logit, 0), problem.edges, beliefs)
    entropy = jnp.where(log_partition == -jnp.inf, 0, log_partition) - problem.dot(beliefs, logits)
    return log_partition + offset, beliefs, jnp.maximum(entropy, 0)


def reduced(problem: Problem, config: Config, with_beliefs: bool = False) -> ReducedProblem:
    """The same distribution, with logits that can be subtracted from their value without losing digits."""
    if config.is_exact:
        problem = _reduce_by_duals_if_large(problem)
        if not with_beliefs:
            return ReducedProblem(problem, exact_value(problem, config.copies), None, ALWAYS_CONVERGED)
        log_partition, beliefs = exact_value_and_beliefs(problem, config.copies)
        return ReducedProblem(problem, log_partition, beliefs, ALWAYS_CONVERGED)
    point = fixed_point(problem, config, Outputs(reduced=True, beliefs=with_beliefs))
    parts = present(point.reduced)
    problem = _subtract_shifts(problem, parts.row_shift, parts.col_shift)
    return ReducedProblem(problem, parts.value, point.beliefs, point.converged)
