"""A problem in logits less a constant along each line, which changes no probability, so that sums do not cancel."""

import functools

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
    edges, offset = _less_duals(lax.stop_gradient(problem), jnp.array(True), snap=False)
    return _with_values(problem, edges), offset


@compiled
def has_large_logit(problem: Problem) -> Array:
    """Which matrices have one that is large enough to cancel in a sum."""
    return exceeds(problem, jnp.array(MAX_TRUSTED_DUAL))


def reduce_by_duals_where(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Problem, Array | float]:
    """`reduce_by_duals` for the wanted matrices. It searches only if there is one.

    With `snap` the matching gets exactly 0 and no edge more, for a caller that will magnify the rounding.
    """
    return (problem, 0.0) if is_known_false(is_wanted) else _reduce_where(problem, is_wanted, snap)


@functools.partial(compiled, static_argnums=2)
def _reduce_where(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Problem, Array]:
    def reduce_stack(stack: tuple[Problem, Array]) -> tuple[Edges, Array]:
        problem, is_wanted = stack
        unchanged = problem.edges, jnp.zeros_like(is_wanted, problem.edges.pairs.dtype)
        return only_if(is_wanted.any(), lambda _: _less_duals(problem, is_wanted, snap), unchanged, reads=stack)

    edges, offset = over_batch(reduce_stack, (lax.stop_gradient(problem), is_wanted), is_wanted.ndim)
    return _with_values(problem, edges), offset


def _less_duals(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Edges, Array]:
    best, is_valid = max_weight_matching(problem)
    logits = best.logits
    if snap:
        logits = map_arrays(lambda x, is_chosen: jnp.where(is_chosen, 0, jnp.minimum(x, 0)), logits, best.chosen)
    applies = is_wanted & best.feasible
    edges = map_arrays(lambda new, old: jnp.where(per_matrix(applies, new), new, old), logits, problem.edges)
    offset = jnp.where(best.feasible, best.offset, nan_unless(is_valid, best.offset.dtype) - jnp.inf)
    return edges, jnp.where(is_wanted, offset, 0)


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
