"""A problem in logits less a constant along each line, which changes no probability, so that sums do not cancel."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.max_weight import MAX_TRUSTED_DUAL, max_weight_matching
from jaxperm._problem.arithmetic import rounded, subtract_huge
from jaxperm._problem.arrays import is_known_false
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, exceeds, per_matrix
from jaxperm._runtime.batching import over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import only_if
from jaxperm._runtime.trees import map_arrays


@compiled
def has_large_logit(problem: Problem) -> Array:
    """Which matrices have one that is large enough to cancel in a sum."""
    return exceeds(problem, jnp.array(MAX_TRUSTED_DUAL))


def reduce_by_duals(problem: Problem, is_wanted: Array, snap: bool = False) -> tuple[Problem, Array | float]:
    """The wanted matrices less the duals of their maximum-weight matchings; and what that takes from their values.

    They have the originals' derivatives of every order. A matrix that is invalid or has no matching is left as it is,
    and the second result is NaN or -inf for it. `snap` takes `snapped_logits`.
    """
    return (problem, 0.0) if is_known_false(is_wanted) else _reduce_where(problem, is_wanted, snap)


@functools.partial(compiled, static_argnums=2)
def _reduce_where(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Problem, Array]:
    def reduce_stack(stack: tuple[Problem, Array]) -> tuple[Edges, Array]:
        problem, is_wanted = stack
        unchanged = problem.edges, jnp.zeros_like(is_wanted, problem.edges.pairs.dtype)
        return only_if(is_wanted.any(), lambda _: _less_duals(problem, is_wanted, snap), unchanged, reads=stack)

    edges, offset = over_batch(reduce_stack, (lax.stop_gradient(problem), is_wanted), is_wanted.ndim)
    return problem.with_values(edges), offset


def _less_duals(problem: Problem, is_wanted: Array, snap: bool) -> tuple[Edges, Array]:
    best, failure = max_weight_matching(problem)
    logits = best.snapped_logits() if snap else best.logits
    applies = is_wanted & best.feasible
    edges = map_arrays(lambda new, old: jnp.where(per_matrix(applies, new), new, old), logits, problem.edges)
    return edges, jnp.where(is_wanted, best.offset + failure, 0)


@compiled
def subtract_shifts(problem: Problem, rows: Array, cols: Array) -> Problem:
    """Less the given constants."""
    edges = map_arrays(rounded, problem.edges)
    rows, cols = lax.stop_gradient((rows, cols))
    pairs = subtract_huge(edges.pairs, problem.broadcast(rows, ROWS), problem.broadcast(cols, COLS))
    if not edges.has_slack:
        return problem.with_edges(Edges(pairs))
    return problem.with_edges(Edges(pairs, edges.rows - rows, edges.cols - cols))
