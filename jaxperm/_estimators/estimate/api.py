"""The true permanent and marginals, as callers see them: exact for a small matrix, and else a random estimate."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._estimators.estimate.guided import guided_estimate, refusing_derivative
from jaxperm._estimators.exact.problems import exact_value_and_beliefs
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import Edges, Pattern, Problem, nan_unless
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled, is_eager
from jaxperm._runtime.settings import with_default_settings

# The exact sum takes about a second at these sizes: the side of a square matrix, and else n m 2^min(n, m).
_MAX_EXACT_SIDE = 22
_MAX_EXACT_WORK = 2**27
_MAX_SIDE = 2**16  # a state has a bit for each line of the smaller side
_MIN_WIDTH = 8
_MAX_WIDTH = 2**18
_DENSE_ENTRIES_PER_PAIR = 4  # an edge list at least this full is made dense, so that it may be sampled


class Estimate(NamedTuple):
    """An estimate of the true distribution over matchings.

    Attributes:
        log_permanent: `(...,)` the logarithm of an unbiased estimate of the permanent.
        standard_error: `(...,)` of that logarithm. It is 0 where the result is exact. It is inf where the estimate
            failed, and the other fields then hold belief propagation's at a fraction of ½.
        marginals: `(..., n, m)` the probability that row i is matched to column j; `(..., e)` for a `Sparse` or BCOO.
    """

    log_permanent: Array
    standard_error: Array
    marginals: Array


def _is_summed_exactly(problem: Problem) -> bool:
    n, m = problem.shape
    if min(n, m) > _MAX_EXACT_SIDE:
        return False
    return not problem.edges.has_slack or n * m * (1 << min(n, m)) <= _MAX_EXACT_WORK


def _transposed(problem: Problem) -> Problem:
    if problem.pattern is None:
        return problem.with_edges(problem.edges.transposed())
    n, m = problem.shape
    edges = Edges(problem.edges.pairs, problem.edges.unmatched_cols, problem.edges.unmatched_rows)
    pattern = Pattern(problem.pattern.cols, problem.pattern.rows, (m, n))
    return dataclasses.replace(problem, edges=edges, pattern=pattern)


@functools.partial(compiled, static_argnames="width")
def _estimate(key: Array, arguments: Arguments, width: int) -> Estimate:
    given = arguments.problem().in_logits()
    if _is_summed_exactly(given):
        value, beliefs = exact_value_and_beliefs(given)
        return Estimate(value, nan_unless(~jnp.isnan(value), value.dtype), arguments.publish(given, beliefs.pairs))

    n, m = given.shape
    is_dense = given.pattern is None or n * m <= _DENSE_ENTRIES_PER_PAIR * given.pair_shape[0]
    problem = given.dense() if is_dense else given
    result = guided_estimate(width, key, _transposed(problem) if m > n else problem)

    marginals = result.marginals.pairs
    if is_dense:
        marginals = given.gather(marginals.mT if m > n else marginals, 0)
    return Estimate(result.log_value, result.standard_error, arguments.publish(given, marginals))


@with_default_settings
def estimate(
    key: Array,
    weights: MatrixLike,
    width: int = 4096,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
) -> Estimate:
    """The true log-permanent of each matrix, its standard error, and the true marginals.

    A small matrix is summed exactly, and a large well-mixed one by independent draws. Any other is summed row by row
    over the sets of columns in use. That is exact while `width` has room for all such sets, and beyond that they are
    resampled without bias. The gradient in the logits is the marginals, which have no derivative themselves.

    Args:
        key: one random key for the whole batch.
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        width: how many states to keep, static under `jit`. The time grows in proportion, and the error falls about as
            its square root.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The result is that of the submatrix, whatever the padding holds.
        col_mask: `(..., m)` booleans, likewise.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the weight of leaving each column out, broadcast to `(..., m)`. With one of the two given, the
            other side is matched in full. With neither, the smaller side is.

    Returns:
        An `Estimate`, with the log-permanent `(...,)`, its standard error `(...,)` and the marginals `(..., n, m)`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxperm
        >>> band = jnp.eye(30) + jnp.eye(30, k=1) + jnp.eye(30, k=-1)
        >>> result = jaxperm.estimate(jax.random.key(0), band)
        >>> print(f"{result.log_permanent:.3f} {result.standard_error}")  # the Fibonacci number 1,346,269
        14.113 0.0
    """
    key = arrays.as_key(key)
    width = arrays.as_count("width", width, 1, _MAX_WIDTH)
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols)
    arguments.require_room_for_results("estimate")
    if min(arguments.shape) > _MAX_SIDE:
        raise ValueError(
            f"estimate stops at {_MAX_SIDE:,} on the smaller side, since each state lists all those lines; got "
            f"{arguments.shape}. Split the matrix into its blocks, or use log_permanent"
        )
    result = _estimate(key, arguments, max(width, _MIN_WIDTH))
    if arrays.is_traced(arguments) and not _is_summed_exactly(jax.eval_shape(Arguments.problem, arguments)):
        result = result._replace(marginals=refusing_derivative(is_eager(), result.marginals, result.log_permanent))
    if arrays.is_readable(result):
        _warn_of_failures(result)
    return result


def _warn_of_failures(result: Estimate) -> None:
    failed = np.asarray(result.standard_error) == np.inf
    if failed.any():
        warn(
            f"estimate failed on {failed.sum()} of {failed.size} matrices{first_of(failed)}: every state died in half "
            "of the runs or more, or too few draws counted. Their standard error is inf, and the other fields are "
            "belief propagation's. Raise width."
        )
