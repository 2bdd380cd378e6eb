"""The true permanent and marginals, as callers see them: exact for a small matrix, and else a random estimate."""

from __future__ import annotations  # so that `help` shows the aliases by name

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._estimators.estimate.guided import guided_estimate, refusing_derivative
from jaxperm._estimators.exact.copies import count_copies
from jaxperm._estimators.exact.problems import exact_value_and_beliefs
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import Edges, Pattern, Problem, nan_unless, present
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled, is_eager
from jaxperm._runtime.settings import with_default_settings

# The exact sum takes about a second at these sizes: the side of a square matrix, and else n m 2^min(n, m).
_MAX_EXACT_SIDE = 22
_MAX_EXACT_WORK = 2**27
_MAX_EXACT_COPIED_ENTRIES = 2**20  # the exact sum writes out every copy of a column
_MAX_SIDE = 2**16  # a state has a bit for each line of the smaller side
_MIN_WIDTH = 8
_MAX_WIDTH = 2**18
_DENSE_ENTRIES_PER_PAIR = 4  # an edge list at least this full is made dense, so that it may be sampled


class Estimate(NamedTuple):
    """An estimate of the true distribution over matchings.

    Attributes:
        log_permanent: `(...,)` the logarithm of an unbiased estimate of the permanent.
        standard_error: `(...,)` the standard error of that logarithm. It is 0 where the result is exact. It is inf
            where the estimate failed, and the other fields then hold Bethe's approximation.
        marginals: `(..., n, m)` the probability that row i is matched to column j; `(..., e)` for a `Sparse` or BCOO.
    """

    log_permanent: Array
    standard_error: Array
    marginals: Array


def _is_summed_exactly(problem: Problem, copies: int) -> bool:
    n, m = problem.shape[0], copies or problem.shape[1]
    if min(n, m) > _MAX_EXACT_SIDE or (copies and max(*problem.shape) * copies > _MAX_EXACT_COPIED_ENTRIES):
        return False
    return not problem.edges.has_slack or n * m * (1 << min(n, m)) <= _MAX_EXACT_WORK


def _transposed(problem: Problem) -> Problem:
    if problem.pattern is None:
        return problem.with_edges(problem.edges.transposed())
    n, m = problem.shape
    edges = Edges(problem.edges.pairs, problem.edges.unmatched_cols, problem.edges.unmatched_rows)
    pattern = Pattern(problem.pattern.cols, problem.pattern.rows, (m, n))
    return dataclasses.replace(problem, edges=edges, pattern=pattern)


def _estimate(key: Array, arguments: Arguments, width: int) -> Estimate:
    given = arguments.problem().in_logits()
    if arrays.is_readable(arguments.col_counts):
        copies = count_copies(arguments)
        if _is_summed_exactly(given, copies):
            return _publish_exact(arguments, given, *exact_value_and_beliefs(given, copies))

    if given.counts is not None:
        arguments.require_dense("estimate with col_counts", "log_permanent stays sparse")
    result = _publish(arguments, given, guided_estimate(width, key, _oriented(given)))
    if arrays.is_traced(arguments):
        return result._replace(marginals=refusing_derivative(is_eager(), result.marginals, result.log_permanent))
    return result


def _is_made_dense(problem: Problem) -> bool:
    n, m = problem.shape
    if problem.pattern is None or problem.counts is not None:
        return True
    return n * m <= _DENSE_ENTRIES_PER_PAIR * problem.pair_shape[0]


def _is_transposed(problem: Problem) -> bool:
    n, m = problem.shape
    return m > n and problem.counts is None


@compiled
def _oriented(given: Problem) -> Problem:
    """The problem in the form that `guided_estimate` takes."""
    problem = given.dense() if _is_made_dense(given) else given
    return _transposed(problem) if _is_transposed(given) else problem


@compiled
def _publish(arguments: Arguments, given: Problem, result: RandomEstimate) -> Estimate:
    marginals = present(result.marginals).pairs
    if _is_made_dense(given):
        marginals = given.gather(marginals.mT if _is_transposed(given) else marginals, 0)
    return Estimate(result.log_value, result.standard_error, arguments.publish_beliefs(given, Edges(marginals)))


@compiled
def _publish_exact(arguments: Arguments, given: Problem, value: Array, marginals: Edges) -> Estimate:
    return Estimate(value, nan_unless(~jnp.isnan(value), value.dtype), arguments.publish_beliefs(given, marginals))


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
    col_counts: ArrayLike | None = None,
) -> Estimate:
    """The true log-permanent of each matrix, its standard error, and the true marginals.

    A small matrix is summed exactly. A large one with few likely pairs is summed row by row over the sets of columns in
    use. That is exact while `width` has room for all such sets, and beyond that they are resampled without bias. Other
    dense matrices, and those with counts, go to the particle filter of `log_permanent_sampled`. The gradient in the
    logits is the marginals, which have no derivative themselves.

    Args:
        key: one random key for the whole batch.
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        width: how many states to keep, static under `jit`. The particle filter takes 4 to 16 times as many samples.
            The time grows in proportion, and the error falls about as the square root.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The masked rows are ignored, whatever they hold.
        col_mask: `(..., m)` booleans, likewise.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the weight of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, and the marginals
            are summed over the copies. A sparse matrix is made dense. With traced counts, a small one is sampled too.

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
    arguments = check_arguments(
        weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts=col_counts
    )
    arguments.require_room_for_results("estimate")
    if min(arguments.shape) > _MAX_SIDE:
        raise ValueError(
            f"estimate stops at {_MAX_SIDE:,} on the smaller side, because of the memory that it would need; got "
            f"{arguments.shape}. Split the matrix into its blocks, or use log_permanent"
        )
    result = _estimate(key, arguments, max(width, _MIN_WIDTH))
    if arrays.is_readable(result):
        _warn_of_failures(result)
    return result


def _warn_of_failures(result: Estimate) -> None:
    failed = np.asarray(result.standard_error) == np.inf
    if failed.any():
        warn(
            f"estimate failed on {failed.sum()} of {failed.size} matrices{first_of(failed)}: at least half of its runs "
            "found no matching, or it had too few effective samples. The standard error of those matrices is inf, and "
            "their other fields hold Bethe's approximation. Raise width."
        )
