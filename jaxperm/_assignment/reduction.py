"""A problem in logits less a constant along each line, which changes no probability, so that sums do not cancel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.max_weight import MAX_TRUSTED_DUAL, max_weight_matching
from jaxperm._problem.arithmetic import finite_or_zero, rounded, subtract_huge
from jaxperm._problem.arrays import is_known_false
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, exceeds, nan_unless, per_matrix
from jaxperm._runtime.batching import over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import only_if
from jaxperm._runtime.trees import map_arrays


def reduce_by_duals(problem: Problem) -> tuple[Problem, Array]:
    """Less the duals of its maximum-weight matching; and what that takes from its value.

    It has the original's derivatives of every order. A matrix that is invalid or has no matching is left as it is,
    and the second result is NaN or -inf for it.
    """
    edges, offset = _less_duals(lax.stop_gradient(problem), jnp.array(True))
    return _with_values(problem, edges), offset


def reduce_if_large(problem: Problem) -> Problem:
    """`reduce_by_duals` for the matrices with a logit large enough to cancel. It searches only if there is one."""
    is_large = _has_large_logit(problem)
    return problem if is_known_false(is_large) else _reduce_where(problem, is_large)


@compiled
def _has_large_logit(problem: Problem) -> Array:
    return exceeds(problem, jnp.array(MAX_TRUSTED_DUAL))


@compiled
def _reduce_where(problem: Problem, is_wanted: Array) -> Problem:
    def reduce_stack(stack: tuple[Problem, Array]) -> Edges:
        problem, is_wanted = stack
        return only_if(is_wanted.any(), lambda _: _less_duals(problem, is_wanted)[0], problem.edges, reads=stack)

    return _with_values(problem, over_batch(reduce_stack, (lax.stop_gradient(problem), is_wanted), is_wanted.ndim))


def _less_duals(problem: Problem, is_wanted: Array) -> tuple[Edges, Array]:
    best, is_valid = max_weight_matching(problem)
    applies = is_wanted & best.feasible
    edges = map_arrays(lambda new, old: jnp.where(per_matrix(applies, new), new, old), best.logits, problem.edges)
    offset = jnp.where(best.feasible, best.offset, nan_unless(is_valid, best.offset.dtype) - jnp.inf)
    return edges, offset


@compiled
def subtract_shifts(problem: Problem, rows: Array, cols: Array) -> Problem:
    """Less the given constants."""
    edges = map_arrays(rounded, problem.edges)
    rows, cols = lax.stop_gradient((rows, cols))
    pairs = subtract_huge(edges.pairs, problem.broadcast(rows, ROWS), problem.broadcast(cols, COLS))
    if not edges.has_slack:
        return problem.with_edges(Edges(pairs))
    return problem.with_edges(Edges(pairs, edges.rows - rows, edges.cols - cols))


def _with_values(problem: Problem, values: Edges) -> Problem:
    """With these values as its logits, which keep the derivatives of its own."""

    def straight_through(entries: Array, values: Array) -> Array:
        finite = finite_or_zero(entries)
        return values + (finite - lax.stop_gradient(finite))

    return problem.with_edges(map_arrays(straight_through, problem.edges, values))
