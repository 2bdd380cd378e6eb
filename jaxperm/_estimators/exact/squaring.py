"""A nearly square matrix with one side that must be matched in full, as a square one without slack.

The sum with slack costs about n times as much as the square one. So each of the k rows that are masked or missing
becomes a dummy, whose entries are the columns' weights of staying unmatched. The dummies take the columns that a
matching leaves out, in each of k! orders. If it is the columns that must be matched, the matrix is transposed first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.problem import ROWS, SIDES, Edges, Problem, forbidden, if_exists, nan_unless, per_matrix

_MAX_SIDE = 24


class Squared(NamedTuple):
    problem: Problem
    offset: Array  # (...,) the original's log-permanent less that of `problem`
    is_transposed: Array  # (...,)
    is_dummy: Array  # (..., side) for each row

    def marginals(self, of_square: Array, value: Array, shape: tuple[int, ...]) -> Edges:
        """Those of the original, which has this shape."""
        n, m = shape
        pairs = jnp.where(self.is_dummy[..., None], 0, of_square)
        cols = jnp.where(self.is_dummy[..., None], of_square, 0).sum(-2)
        edges = _transposed_if(self.is_transposed, Edges(pairs, self.is_dummy.astype(pairs.dtype), cols))
        return if_exists(value, Edges(edges.pairs[..., :n, :m], edges.rows[..., :n], edges.cols[..., :m]))


def pays(problem: Problem, optional_sides: tuple[int, ...]) -> bool:
    """Each line that the smaller side lacks doubles the cost. `optional_sides` is `Arguments.optional_sides`."""
    small, large = sorted(problem.shape)
    is_nearly_square = large <= _MAX_SIDE and 2 ** (large - small) <= small / 2
    return problem.edges.has_slack and optional_sides != SIDES and is_nearly_square


def squared(problem: Problem, optional_sides: tuple[int, ...], is_tall: Array | None) -> Squared:
    """For a dense problem without counts."""
    n, m = problem.shape
    zero, one = forbidden(problem.from_logits), 0 if problem.from_logits else 1
    has_more_rows = n > m if is_tall is None else is_tall
    are_rows_optional = ROWS in optional_sides if optional_sides else has_more_rows
    is_transposed = jnp.broadcast_to(are_rows_optional, problem.batch_shape)

    def padded(x: Array, axes: int, fill: float) -> Array:
        widths = [(0, max(n, m) - size if k >= x.ndim - axes else 0) for k, size in enumerate(x.shape)]
        return jnp.pad(x, widths, constant_values=fill)

    given = problem.edges
    edges = Edges(padded(given.pairs, 2, zero), padded(given.rows, 1, one), padded(given.cols, 1, one))
    edges = _transposed_if(is_transposed, edges)
    is_dummy = edges.rows != zero
    pairs = jnp.where(is_dummy[..., None], edges.cols[..., None, :], edges.pairs)
    pairs += per_matrix(nan_unless(problem.admissible(edges.cols).all(-1), pairs.dtype), pairs)

    # A masked row's own weight is 1, unless a shift has changed it.
    own = jnp.where(is_dummy, edges.rows, one)
    offset = (own if problem.from_logits else jnp.log(own)).sum(-1) - lax.lgamma(is_dummy.sum(-1, pairs.dtype) + 1)
    return Squared(Problem(Edges(pairs), problem.from_logits), offset, is_transposed, is_dummy)


def _transposed_if(is_transposed: Array, edges: Edges) -> Edges:
    """For square matrices with the batch first."""
    transposed = jnp.swapaxes(edges.pairs, -1, -2), edges.cols, edges.rows
    own = edges.pairs, edges.rows, edges.cols
    return Edges(*(jnp.where(per_matrix(is_transposed, x), x, y) for x, y in zip(transposed, own, strict=True)))
