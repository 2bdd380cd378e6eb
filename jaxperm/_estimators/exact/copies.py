"""Columns with counts, written out as their copies. Only the exact method does that."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import is_readable
from jaxperm._problem.problem import Edges, Problem, forbidden


def count_copies(arguments: Arguments) -> int:
    """The most columns that a matrix has once they are written out, or 0 without counts, which must be concrete."""
    if arguments.col_counts is None:
        return 0
    # `Arguments.problem` keeps one copy of a masked column, and adds a column to an empty matrix.
    counts = np.fmax(np.asarray(arguments.col_counts), 1)
    if arguments.col_mask is not None and is_readable(arguments.col_mask):
        counts = np.where(np.asarray(arguments.col_mask), counts, 1)
    return int(counts.sum(-1).max(initial=0)) + (0 in arguments.shape)


def columns_of_copies(counts: Array, width: int) -> Array:
    """`(..., width)` the column of each copy, and the number of columns where there are no more."""
    return (jnp.cumsum(counts, -1)[..., None, :] <= jnp.arange(width)[:, None]).sum(-1, dtype=jnp.int32)


def repeated(problem: Problem, width: int) -> Problem:
    """A dense problem without counts. Columns beyond a matrix's copies are padding."""
    dense = problem.dense()
    if problem.counts is None:
        return dense
    index = columns_of_copies(problem.counts, width)
    absent = forbidden(problem.from_logits)
    pairs = jnp.take_along_axis(dense.edges.pairs, index[..., None, :], -1, mode="fill", fill_value=absent)
    cols = jnp.take_along_axis(dense.edges.cols, index, -1, mode="fill", fill_value=0 if problem.from_logits else 1)
    return Problem(Edges(pairs, dense.edges.rows, cols), problem.from_logits)


def of_one_copy(problem: Problem, edges: Edges, fill: float) -> Edges:
    """Results for `repeated(problem)`, at the problem's own edges."""
    pairs, rows, cols = edges
    if problem.counts is not None:
        first = jnp.cumsum(problem.counts, -1) - problem.counts
        pairs = jnp.take_along_axis(pairs, first[..., None, :], -1, mode="clip")
        cols = jnp.take_along_axis(edges.cols, first, -1, mode="clip")
    return Edges(problem.gather(pairs, fill), rows, cols)
