"""A problem in logits less a constant along each line, which changes no probability, so that sums do not cancel."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.max_weight import MAX_TRUSTED_DUAL, max_weight_matching
from jaxperm._problem.arithmetic import finite_or_zero, rounded, subtract_huge
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, per_matrix
from jaxperm._runtime.batching import over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import only_if
from jaxperm._runtime.trees import map_arrays


def reduce_by_duals(problem: Problem) -> tuple[Problem, Array]:
    """Less the duals of its maximum-weight matching; and what that takes from its value.

    It has the original's derivatives of every order. A matrix that is invalid or has no matching is left as it is.
    """
    edges, offset = _less_duals(lax.stop_gradient(problem), jnp.array(True), snap=False)
    return with_values(problem, edges), offset


@compiled
def reduce_by_duals_if_large(problem: Problem) -> Problem:
    """`reduce_by_duals` for the matrices that have a logit large enough to cancel in a sum."""
    edges, _ = less_duals_where(problem, exceeds(problem, jnp.array(MAX_TRUSTED_DUAL)), snap=False)
    return with_values(problem, edges)


@compiled
def exceeds(problem: Problem, limit: Array) -> Array:
    """Which matrices have a finite logit beyond ±`limit`, which is one number or one for each."""
    return problem.total(map_arrays(lambda x: (jnp.abs(x) > per_matrix(limit, x)) & (x > -jnp.inf), problem.edges)) > 0


@functools.partial(compiled, static_argnames="snap")
def less_duals_where(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Edges, Array]:
    """The wanted matrices' logits less their duals, and the offsets, with no derivative. It searches only if any is.

    With `snap` the matching gets exactly 0 and no edge more, for a caller that will magnify the rounding.
    """

    def reduce_stack(stack: tuple[Problem, Array]) -> tuple[Edges, Array]:
        problem, is_wanted = stack
        unchanged = problem.edges, jnp.zeros_like(is_wanted, problem.edges.pairs.dtype)
        return only_if(is_wanted.any(), lambda _: _less_duals(problem, is_wanted, snap), unchanged, reads=stack)

    return over_batch(reduce_stack, (lax.stop_gradient(problem), is_wanted), is_wanted.ndim)


def _less_duals(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Edges, Array]:
    best, _ = max_weight_matching(problem)
    logits = best.logits
    if snap:
        logits = map_arrays(lambda x, is_chosen: jnp.where(is_chosen, 0, jnp.minimum(x, 0)), logits, best.chosen)
    applies = is_wanted & best.feasible
    edges = map_arrays(lambda new, old: jnp.where(per_matrix(applies, new), new, old), logits, problem.edges)
    return edges, jnp.where(applies, best.offset, 0)


@compiled
def subtract_shifts(problem: Problem, rows: Array, cols: Array) -> Problem:
    """Less the given constants."""
    edges = map_arrays(rounded, problem.edges)
    rows, cols = lax.stop_gradient((rows, cols))
    pairs = subtract_huge(edges.pairs, problem.broadcast(rows, ROWS), problem.broadcast(cols, COLS))
    if not edges.has_slack:
        return problem.with_edges(Edges(pairs))
    return problem.with_edges(Edges(pairs, edges.rows - rows, edges.cols - cols))


def with_values(problem: Problem, values: Edges) -> Problem:
    """With these values as its logits, which keep the derivatives of its own."""

    def straight_through(entries: Array, values: Array) -> Array:
        finite = finite_or_zero(entries)
        return values + (finite - lax.stop_gradient(finite))

    return problem.with_edges(map_arrays(straight_through, problem.edges, values))
