"""The exact log-permanent and marginals of any problem. Here it becomes dense, and its columns are written out."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.exact import stacks
from jaxperm._estimators.exact.copies import of_one_copy, repeated
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import require_affordable
from jaxperm._problem.problem import Edges, Problem
from jaxperm._problem.types import ArrayLike, MatrixLike
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings


@functools.partial(compiled, static_argnums=1)
def exact_value(problem: Problem, copies: int = 0) -> Array:
    """`copies` is the most that the counts of a matrix add up to, if it has any."""
    return stacks.value(repeated(problem, copies))


@functools.partial(compiled, static_argnums=1)
def exact_value_and_beliefs(problem: Problem, copies: int = 0) -> tuple[Array, Edges]:
    value, marginals = stacks.value_and_marginals(repeated(problem, copies))
    return value, of_one_copy(problem, marginals, 0)


@functools.partial(compiled, static_argnums=1)
def exact_log_beliefs(problem: Problem, copies: int = 0) -> Edges:
    """For a problem in logits. The unmatched parts are never None."""
    return of_one_copy(problem, stacks.log_marginals(repeated(problem, copies)), -jnp.inf)


@with_default_settings
def log_permanent_exact(
    weights: MatrixLike,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
) -> Array:
    """The logarithm of the true permanent of each matrix.

    It takes no sum that cancels much, so it holds in float32 on peaked and sparse matrices. Its gradient in the logits
    is the exact marginals, and it has derivatives of any order. The cost is `n 2^n` for a square matrix, and
    `n m 2^min(n, m)` for a rectangular one or with masks or unmatched weights.

    Args:
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The result is that of the submatrix, whatever the padding holds.
        col_mask: `(..., m)` likewise.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: likewise, `(..., m)`. With one of the two given, the other side is matched in full. With
            neither, the smaller side is.

    Returns:
        `(...,)` the log-permanents; -inf without a matching.

    Raises:
        ValueError: if the smaller side is above 26.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> print(f"{jnp.exp(jaxperm.log_permanent_exact([[1, 2], [3, 4]])):.3f}")  # 1·4 + 2·3
        10.000
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols)
    require_affordable(arguments.shape)
    arguments.require_dense("log_permanent_exact")
    return exact_value(arguments.problem())
