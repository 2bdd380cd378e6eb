"""Assignments as callers write them: entry i is row i's column, or -1."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.diagnostics import warn
from jaxperm._problem.padding import Padding
from jaxperm._problem.problem import COLS, ROWS, Problem
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled

_CONVERSION = (
    "If this is the (rows, cols) of a solver such as SciPy's linear_sum_assignment or Optax's hungarian_algorithm, "
    "pass jnp.full({n}, -1).at[rows].set(cols)"
)


def as_assignment(value: Any, arguments: Arguments) -> AnyArray:
    assignment, n = arrays.as_array("assignment", value), arguments.shape[ROWS]
    is_pair = isinstance(value, tuple) and len(value) == 2 and all(getattr(part, "ndim", 0) for part in value)
    advice = f". {_CONVERSION.format(n=n)}" if is_pair else ""
    if assignment.size and not jnp.issubdtype(assignment.dtype, jnp.integer):
        raise TypeError(f"assignment must hold each row's column as an integer, got {assignment.dtype}")
    if assignment.shape[-1:] != (n,):
        raise ValueError(
            f"assignment must have shape (..., {n}), one column for each row, got {assignment.shape}{advice}"
        )
    if is_pair:
        warn(f"a tuple of two arrays is read as a batch of two assignments; stack them if so{advice}", UserWarning)
    arrays.broadcast_batches(logits=arguments.batch_shape, assignment=assignment.shape[:-1])
    return arrays.as_int32(assignment)


def _times_used(assignment: Array, m: int) -> Array:
    def count(cols: Array) -> Array:
        return jnp.zeros(m, jnp.int32).at[cols].add(1, mode="drop", wrap_negative_indices=False)

    return over_items(count, assignment.ndim - 1)(assignment)


def _without_padding(assignment: Array, row_mask: Any) -> Array:
    assignment = assignment.astype(jnp.int32)
    return assignment if row_mask is None else jnp.where(row_mask, assignment, UNMATCHED)


@functools.partial(compiled, static_argnames=("m", "may_skip"))
def _faults(
    assignment: Any, row_mask: Any, col_mask: Any, counts: Any, m: int, may_skip: tuple[bool, bool]
) -> dict[str, Array]:
    assignment = _without_padding(assignment, row_mask)
    used, is_present = _times_used(assignment, m), True if col_mask is None else col_mask
    room = jnp.where(is_present, 1 if counts is None else counts, 0)
    rows_left = used.sum(-1) < (assignment.shape[-1] if row_mask is None else row_mask.sum(-1))
    cols_left = (used < room).any(-1)
    short = (
        (rows_left & (not may_skip[0])) | (cols_left & (not may_skip[1])) if any(may_skip) else rows_left & cols_left
    )
    too_often, left_out = "more than once", "col_mask leaves out"
    if counts is not None:
        too_often, left_out = "more often than col_counts allows", "col_counts or col_mask leaves out"
    return {
        f"has a column outside 0 to {m - 1}": ((assignment < UNMATCHED) | (assignment >= m)).any(-1),
        f"has a column {too_often}": ((used > room) & is_present).any(-1),
        f"has a column that {left_out}": ((used > 0) & (room == 0)).any(-1),
        "leaves a row or column unmatched that has to be matched": short,
    }


def find_faults(assignment: AnyArray, arguments: Arguments) -> dict[str, Array]:
    """For each way in which an assignment can fail to be a matching, which ones do."""
    may_skip = (arguments.unmatched_rows is not None, arguments.unmatched_cols is not None)
    return _faults(
        assignment, arguments.row_mask, arguments.col_mask, arguments.col_counts, arguments.shape[1], may_skip
    )


def is_matching(assignment: AnyArray, arguments: Arguments) -> Array:
    return ~functools.reduce(jnp.logical_or, find_faults(assignment, arguments).values())


def require_matching(assignment: AnyArray, padding: Padding) -> None:
    arguments = padding.original
    if not arrays.is_readable(assignment, arguments.row_mask, arguments.col_mask, arguments.col_counts):
        return
    with jax.ensure_compile_time_eval():
        padded = find_faults(padding.assignment(assignment), padding.arguments)  # seldom compiles
        if not any(np.asarray(where).any() for where in padded.values()):
            return
        faults = find_faults(assignment, arguments)
    for fault, where in faults.items():
        if np.asarray(where).any():
            raise ValueError(f"assignment{np.argwhere(np.asarray(where))[0].tolist() if where.ndim else ''} {fault}")


def _listed_logits(problem: Problem, assignment: Array) -> Array:
    """Each row's logit in a sparse problem: -inf where its pair is not listed."""
    batch, n = assignment.shape[:-1], assignment.shape[-1]
    problem = jax.tree.map(lambda x: jnp.broadcast_to(x, (*batch, *x.shape[len(batch) :])), problem)
    assert problem.pattern is not None
    padded = jnp.pad(assignment, [(0, 0)] * len(batch) + [(0, problem.shape[ROWS] - n)])
    is_chosen = (problem.broadcast(padded, ROWS) == problem.pattern.cols) & (problem.edges.pairs != -jnp.inf)
    logits = problem.line_sums(jnp.where(is_chosen, problem.edges.pairs, 0), ROWS)
    return jnp.where(problem.line_sums(is_chosen.astype(logits.dtype), ROWS) > 0, logits, -jnp.inf)[..., :n]


def total_logit(assignment: Array, arguments: Arguments, problem: Problem) -> Array:
    """The log-weight of each assignment that is a matching. Its leading axes broadcast against the batch."""
    edges, (n, m) = problem.edges, arguments.shape
    assignment = _without_padding(assignment, arguments.row_mask)
    batch = jnp.broadcast_shapes(assignment.shape[:-1], arguments.batch_shape)
    assignment = jnp.broadcast_to(assignment, (*batch, n))
    problem = jax.tree.map(lambda x: jnp.expand_dims(x, range(len(batch) - len(arguments.batch_shape))), problem)
    if problem.pattern is None:
        chosen = jnp.take_along_axis(problem.edges.pairs[..., :n, :], assignment[..., None], -1, mode="clip")[..., 0]
    else:
        chosen = _listed_logits(problem, assignment)
    if not edges.has_slack:
        return chosen.sum(-1)
    by_row = jnp.where(assignment == UNMATCHED, edges.rows[..., :n], chosen)
    spare = (1 if problem.counts is None else problem.counts[..., :m]) - _times_used(assignment, m)
    return by_row.sum(-1) + (jnp.where(spare > 0, edges.cols[..., :m], 0) * spare.astype(by_row.dtype)).sum(-1)


def log_ways(assignment: Array, arguments: Arguments, problem: Problem) -> Array:
    """The logarithm of the number of ways in which a matching can choose its columns' copies."""
    dtype, m = problem.edges.pairs.dtype, arguments.shape[COLS]
    if problem.counts is None:
        return jnp.zeros((), dtype)
    counts = problem.counts[..., :m]
    used = jnp.minimum(_times_used(_without_padding(assignment, arguments.row_mask), m), counts)
    return _log_falling_factorial((counts - used + 1).astype(dtype), used.astype(dtype)).sum(-1)


def _log_falling_factorial(least: Array, terms: Array) -> Array:
    """log Γ(least + terms) − log Γ(least). That difference would cancel, so a large `least` takes Stirling's series."""

    def series(x: Array) -> Array:
        y = 1 / x**2
        return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / x

    end = least + terms
    leading = terms * (jnp.log(end) - 1) + (least - 0.5) * jnp.log1p(terms / least)
    return jnp.where(least < 16, gammaln(end) - gammaln(least), leading + series(end) - series(least))
