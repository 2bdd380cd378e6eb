"""An unbiased estimate of the permanent by sequential Monte Carlo, as callers see it. `smc/` has the method."""

from __future__ import annotations  # so that `help` shows the aliases by name

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.guide import Guide, find_guide
from jaxperm._estimators.random_estimate import RandomEstimate, estimate_each, with_marginals_as_gradient
from jaxperm._estimators.smc.marginals import count_edges
from jaxperm._estimators.smc.pooling import (
    MAX_PARTICLES,
    MIN_EFFECTIVE_SAMPLES,
    Tally,
    effective_samples,
    sample_permanent,
)
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.arrays import as_count, as_key, is_readable
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import Problem
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings


class Sampled(NamedTuple):
    """A random estimate of the true log-permanent.

    Attributes:
        log_permanent: `(...,)` the logarithm of an unbiased estimate of the permanent.
        standard_error: `(...,)` the standard error of that logarithm. It is inf if the samples cannot tell it, because
            all of them ran into dead ends or descend from one ancestor.
        effective_samples: `(...,)` how many independent, equally weighted draws the samples are worth, which is
            `1 / (standard_error² + 1 / num_samples)` apart from rounding. Below 10, the standard error is itself
            unreliable, and often too small.
    """

    log_permanent: Array
    standard_error: Array
    effective_samples: Array


def _sample(tally: Tally | None, num_samples: int, key: Array, problem: Problem) -> RandomEstimate:
    return _run_filters(tally, num_samples, key, find_guide(problem))


@functools.partial(compiled, static_argnums=(0, 1))
def _run_filters(tally: Tally | None, num_samples: int, key: Array, guide: Guide) -> RandomEstimate:
    n, m = guide.scaled.shape
    filters = math.ceil(num_samples / MAX_PARTICLES)
    particles = math.ceil(num_samples / filters)
    sample_one = functools.partial(sample_permanent, particles=particles, filters=filters, tally=tally)
    return estimate_each(sample_one, key, guide, n * m + (2 * n + m) * particles)


_sample_differentiably = with_marginals_as_gradient(
    functools.partial(_sample, None),
    functools.partial(_sample, count_edges),
    "log_permanent_sampled has a first derivative and no second. For a Hessian, differentiate log_permanent or "
    "log_permanent_exact, or use jax.lax.stop_gradient to hold this gradient constant",
)


@functools.partial(compiled, static_argnums=1)
def _publish(estimate: RandomEstimate, num_samples: int) -> Sampled:
    value, error, _ = estimate
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(finite_or_zero(lax.stop_gradient(value)))
    effective = jnp.where(error == 0, 0, effective_samples(error, num_samples))  # 0 without a matching
    return Sampled(value, jnp.maximum(error, rounding), effective)


@with_default_settings
def log_permanent_sampled(
    key: Array,
    weights: MatrixLike,
    num_samples: int = 4096,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
) -> Sampled:
    """Estimate the true log-permanent of each matrix, with a standard error that falls as 1/√num_samples.

    A particle filter, guided by belief propagation, builds matchings row by row at O(n m) each. The exponential of the
    value is an unbiased estimate of the permanent for any number of samples. The gradient in the logits is the
    marginals that the same samples estimate, so a model can be trained on the value, with a new key for each step. The
    gradient is 0 at a weight of 0, and a second derivative raises.

    A concrete call warns if the samples are too few for the standard error to be trusted.

    Args:
        key: one random key for the whole batch.
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix, which is made dense. Leading
            axes are a batch.
        num_samples: the number of particles for each matrix, static under `jit`. Beyond 4,096 they are shared among
            filters that run one after another, so the memory does not grow further.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The masked rows are ignored, whatever they hold.
        col_mask: `(..., m)` booleans, likewise.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the weight of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, at no extra cost.

    Returns:
        A `Sampled`, with the log-permanent, its standard error and the effective sample size, each `(...,)`. A matrix
        without a matching gives -inf, with a gradient of 0.

    Example:
        >>> import jax, jax.numpy as jnp, jaxperm
        >>> result = jaxperm.log_permanent_sampled(jax.random.key(0), 1 - jnp.eye(12))
        >>> bool(abs(result.log_permanent - jnp.log(176_214_841)) < 4 * result.standard_error < 0.02)
        True
    """
    key = as_key(key)
    num_samples = as_count("num_samples", num_samples, 1, 2**30)
    arguments = check_arguments(
        weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts=col_counts
    )
    arguments.require_dense("log_permanent_sampled")
    estimate = _sample_differentiably(num_samples, key, arguments.problem().in_logits().dense())
    result = _publish(estimate, num_samples)
    if is_readable(result):
        _warn_of_few_effective_samples(result)
    return result


def _warn_of_few_effective_samples(result: Sampled) -> None:
    has_matching = np.asarray(result.standard_error) > 0  # without one, the error is 0
    too_few = (np.asarray(result.effective_samples) < MIN_EFFECTIVE_SAMPLES) & has_matching
    if too_few.any():
        warn(
            f"fewer than {MIN_EFFECTIVE_SAMPLES} effective samples on {too_few.sum()} of {too_few.size} matrices"
            f"{first_of(too_few)}, so the standard error cannot be trusted. Raise num_samples."
        )
