"""The true permanent and marginals, as callers see them: exact for a small matrix, and else a random estimate."""

from __future__ import annotations  # so that `help` shows the aliases by name

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._bp.shared.entropy import bethe_entropy
from jaxperm._estimators.estimate.dispatch import estimate_one
from jaxperm._estimators.estimate.frontier import MAX_WIDTH, MIN_WIDTH, TAPE_BYTES
from jaxperm._estimators.exact.copies import count_copies
from jaxperm._estimators.exact.stacks import exact_value_and_beliefs
from jaxperm._estimators.guide import Guide
from jaxperm._estimators.pipeline import Estimator, run_estimator
from jaxperm._estimators.random_estimate import RandomEstimate, estimate_each
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import Edges, Problem, nan_unless, present
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import select
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

# The exact sum takes about a second at these sizes: the side of a square matrix, and else n m 2^min(n, m).
_MAX_EXACT_SIDE = 22
_MAX_EXACT_WORK = 2**27
_MAX_EXACT_COPIED_ENTRIES = 2**20  # the exact sum writes out every copy of a column


class Estimate(NamedTuple):
    """An estimate of the true distribution over matchings.

    Attributes:
        log_permanent: `(...,)` the logarithm of an unbiased estimate of the permanent.
        standard_error: `(...,)` the standard error of that logarithm. It is 0 where the result is exact. It is inf
            where the estimate failed, and the other fields then hold rough results. The value is usually too low.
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


def _estimate(key: Array, arguments: Arguments, width: int) -> Estimate:
    if arrays.is_readable(arguments.col_counts):
        problem, copies = arguments.problem(), count_copies(arguments)
        if _is_summed_exactly(problem, copies):
            value, marginals = exact_value_and_beliefs(problem, copies, arguments.optional_sides)
            return _publish_exact(arguments, problem, value, marginals)
    estimator = Estimator(_estimate_stack, width, width, with_marginals=True)
    return _publish(arguments, *run_estimator(estimator, key, arguments, "estimate"))


@functools.partial(compiled, static_argnums=0)
def _estimate_stack(estimator: Estimator, key: Array, guide: Guide) -> RandomEstimate:
    """Where the estimate fails, the guide's beliefs stand in for the marginals.

    Minus their Bethe free energy is a lower bound. The failed value is unbiased, so it exceeds the truth by k nats with
    a probability of at most exp(−k). The larger of the two is therefore nearly always the better.
    """

    def estimate_or_bethe(key: Array, scaled: Problem, beliefs: Edges) -> RandomEstimate:
        result = estimate_one(key, scaled, beliefs, estimator.width)
        logits = map_arrays(lambda logit, belief: jnp.where(belief > 0, logit, 0), scaled.edges, beliefs)
        value = jnp.fmax(scaled.dot(beliefs, logits) + bethe_entropy(scaled, beliefs), result.log_value)
        return select(result.standard_error == jnp.inf, RandomEstimate(value, result.standard_error, beliefs), result)

    return estimate_each(estimate_or_bethe, key, guide, TAPE_BYTES)


@compiled
def _publish(arguments: Arguments, problem: Problem, result: RandomEstimate) -> Estimate:
    marginals = arguments.publish_beliefs(problem, present(result.marginals))
    return Estimate(result.log_value, result.standard_error, marginals)


@compiled
def _publish_exact(arguments: Arguments, problem: Problem, value: Array, marginals: Edges) -> Estimate:
    return Estimate(value, nan_unless(~jnp.isnan(value), value.dtype), arguments.publish_beliefs(problem, marginals))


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
    logits is the marginals. Unless the matrix is small, their own derivative is estimated by Markov chains.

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
    width = arrays.as_count("width", width, 1, MAX_WIDTH)
    arguments = check_arguments(
        weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts=col_counts
    )
    arguments.require_room_for_results("estimate")
    result = _estimate(key, arguments, max(width, MIN_WIDTH))
    if arrays.is_readable(result):
        _warn_of_failures(result)
    return result


def _warn_of_failures(result: Estimate) -> None:
    failed = np.asarray(result.standard_error) == np.inf
    if failed.any():
        warn(
            f"estimate failed on {failed.sum()} of {failed.size} matrices{first_of(failed)}: at least half of its runs "
            "found no matching, or it had too few effective samples. The standard error of those matrices is inf, and "
            "their other fields hold rough results. Raise width."
        )
