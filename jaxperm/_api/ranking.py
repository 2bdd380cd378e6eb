"""The maximum-weight matching and the k best matchings, as assignments."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._api.likelihood import total_logit
from jaxperm._assignment import k_best
from jaxperm._assignment.max_weight import best_assignment, magnified
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.infeasibility import warn_if_unassigned
from jaxperm._problem.problem import ROWS, Problem, nan_unless
from jaxperm._runtime.batching import for_each
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays


def mode(arguments: Arguments) -> Array:
    assignment = _mode(arguments)
    warn_if_unassigned(arguments, assignment)
    return assignment


@compiled
def _mode(arguments: Arguments) -> Array:
    return best_assignment(arguments.problem())[..., : arguments.shape[ROWS]]


@functools.partial(compiled, static_argnames="k")
def top_k(arguments: Arguments, k: int) -> tuple[Array, Array]:
    """`(..., k, n)` assignments and their `(..., k)` scores."""
    problem = arguments.problem()
    search = functools.partial(k_best.top_k, k=max(k, 1))
    entries_each = math.prod(problem.shape) * max(k // 16, 2)
    cols, exists = for_each(search, magnified(problem).dense(), len(problem.batch_shape), entries_each)
    assignments = jnp.where(exists[..., None], cols[..., : arguments.shape[ROWS]], UNMATCHED)
    scores = _non_increasing(_scores(assignments, exists, arguments, problem), exists)
    return assignments[..., :k, :], scores[..., :k]


def _scores(assignments: Array, exists: Array, arguments: Arguments, problem: Problem) -> Array:
    """Finite for a matching that exists, -inf beyond the last, and NaN for invalid input."""
    rank_first = jnp.moveaxis(assignments, -2, 0)
    scores = jnp.moveaxis(total_logit(rank_first, arguments, problem), 0, -1)
    is_valid = problem.total(map_arrays(lambda x: ~problem.admissible(x), problem.edges)) == 0
    missing = nan_unless(is_valid, scores.dtype)[..., None] - jnp.inf
    return jnp.where(exists, jnp.maximum(scores, jnp.finfo(scores.dtype).min), missing)


def _non_increasing(scores: Array, exists: Array) -> Array:
    """The order comes from differences, which keep their digits. The scores' own rounding must not contradict it."""
    constants = lax.stop_gradient(jnp.where(exists, scores, 0))
    zero_with_derivative = scores - constants
    return jnp.where(exists, lax.cummin(constants, scores.ndim - 1) + zero_with_derivative, scores)
