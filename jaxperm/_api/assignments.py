"""Assignments as callers write them, and whether they are matchings. Entry i is row i's column, or -1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.diagnostics import warn
from jaxperm._problem.padding import pad
from jaxperm._problem.problem import COLS, ROWS
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled

_CONVERSION_ADVICE = (
    "If this is the (rows, cols) of a solver such as SciPy's linear_sum_assignment or Optax's hungarian_algorithm, "
    "pass jnp.full({n}, -1).at[rows].set(cols)"
)


def as_assignment(value: ArrayLike, arguments: Arguments) -> AnyArray:
    """`(..., n)` in int32. The type and shape are checked, and the entries are not."""
    assignment = arrays.as_array("assignment", value)
    n = arguments.shape[ROWS]
    is_pair = isinstance(value, tuple) and len(value) == 2 and all(getattr(part, "ndim", 0) for part in value)
    advice = f". {_CONVERSION_ADVICE.format(n=n)}" if is_pair else ""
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


def with_padded_rows(assignment: AnyArray, padded: Arguments) -> AnyArray:
    """A column of the padding is masked, and so as wrong as one out of range."""
    n = padded.shape[ROWS]
    return assignment if assignment.shape[-1] == n else pad(assignment, (n,), constant_values=UNMATCHED)


def unmatch_masked_rows(assignment: AnyArray, row_mask: AnyArray | None) -> Array:
    cols = jnp.asarray(assignment, jnp.int32)
    return cols if row_mask is None else jnp.where(row_mask, cols, UNMATCHED)


def times_used(assignment: Array, m: int) -> Array:
    """`(..., m)` how many rows take each column."""

    def count(cols: Array) -> Array:
        return jnp.zeros(m, jnp.int32).at[cols].add(1, mode="drop", wrap_negative_indices=False)

    return over_items(count, assignment.ndim - 1)(assignment)


def is_matching(assignment: AnyArray, arguments: Arguments) -> Array:
    return ~functools.reduce(jnp.logical_or, _find_faults(assignment, arguments).values())


def require_matching(assignment: AnyArray, arguments: Arguments, padded: Arguments) -> None:
    """Raise for an assignment that is not a matching, unless it is traced."""
    if not arrays.is_readable(assignment, arguments.row_mask, arguments.col_mask, arguments.col_counts):
        return
    with jax.ensure_compile_time_eval():
        # The padded shapes seldom compile, but the message has to speak of the caller's.
        padded_faults = _find_faults(with_padded_rows(assignment, padded), padded)
        if not any(np.asarray(flags).any() for flags in padded_faults.values()):
            return
        faults = _find_faults(assignment, arguments)
    for fault, flags in faults.items():
        is_faulty = np.asarray(flags)
        if is_faulty.any():
            index = np.argwhere(is_faulty)[0].tolist() if is_faulty.ndim else ""
            raise ValueError(f"assignment{index} {fault}")


def _find_faults(assignment: AnyArray, arguments: Arguments) -> dict[str, Array]:
    """For each way in which an assignment can fail to be a matching, its description and which ones do."""
    return _faults(
        assignment,
        arguments.row_mask,
        arguments.col_mask,
        arguments.col_counts,
        m=arguments.shape[COLS],
        rows_have_slack=arguments.unmatched_rows is not None,
        cols_have_slack=arguments.unmatched_cols is not None,
    )


@functools.partial(compiled, static_argnames=("m", "rows_have_slack", "cols_have_slack"))
def _faults(
    assignment: AnyArray,
    row_mask: AnyArray | None,
    col_mask: AnyArray | None,
    counts: AnyArray | None,
    m: int,
    rows_have_slack: bool,
    cols_have_slack: bool,
) -> dict[str, Array]:
    cols = unmatch_masked_rows(assignment, row_mask)
    used = times_used(cols, m)
    is_present = True if col_mask is None else col_mask
    capacity = jnp.where(is_present, 1 if counts is None else counts, 0)

    row_count = cols.shape[-1] if row_mask is None else row_mask.sum(-1)
    leaves_a_row = used.sum(-1) < row_count
    leaves_a_col = (used < capacity).any(-1)
    if rows_have_slack or cols_have_slack:
        is_incomplete = (leaves_a_row & (not rows_have_slack)) | (leaves_a_col & (not cols_have_slack))
    else:  # the smaller side is matched in full
        is_incomplete = leaves_a_row & leaves_a_col

    too_often = "more than once" if counts is None else "more often than col_counts allows"
    masks = "col_mask" if counts is None else "col_counts or col_mask"
    return {
        f"has a column outside 0 to {m - 1}": ((cols < UNMATCHED) | (cols >= m)).any(-1),
        f"has a column {too_often}": ((used > capacity) & is_present).any(-1),
        f"has a column that {masks} leaves out": ((used > 0) & (capacity == 0)).any(-1),
        "leaves out a row or column that has to be matched: give unmatched_rows and unmatched_cols": is_incomplete,
    }
