"""An unbiased estimate of the permanent at a fixed effort, as callers see it. `pipeline.py` runs it."""

from __future__ import annotations  # so that `help` shows the aliases by name

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.estimate.edge_lists import frontier_sum
from jaxperm._estimators.estimate.frontier import MAX_WIDTH, MIN_WIDTH, TAPE_BYTES
from jaxperm._estimators.estimate.replicates import MIN_RUNS, Effort
from jaxperm._estimators.guide import Guide
from jaxperm._estimators.mcmc.chains import Schedule, run_chains, shares_of_edges
from jaxperm._estimators.pipeline import Estimator, run_estimator
from jaxperm._estimators.random_estimate import RandomEstimate, estimate_each
from jaxperm._estimators.smc.marginals import count_edges
from jaxperm._estimators.smc.pooling import (
    MIN_EFFECTIVE_SAMPLES,
    effective_samples,
    most_particles,
    numbers_per_particle,
    sample_permanent,
)
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.arrays import as_count, as_key, is_known_false, is_readable
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import Edges, present
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.batching import for_each_with_key
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import all_of, only_if, select
from jaxperm._runtime.settings import with_default_settings

# These were chosen on 1,000 particles in a plane, where the chains take up to twice as long as the filter.
_SAMPLES_PER_CHAIN = 48
_MAX_CHAIN_SAMPLES = 1024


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


def _sample(estimator: Estimator, key: Array, guide: Guide) -> RandomEstimate:
    """Few effective samples make poor marginals, so Markov chains give those instead."""
    estimate = _sample_stack(estimator, key, guide)
    if not estimator.with_marginals:
        return estimate._replace(marginals=None)
    is_starved = effective_samples(estimate.standard_error, estimator.samples) < MIN_EFFECTIVE_SAMPLES
    is_starved &= estimate.standard_error > 0
    if is_known_false(is_starved):
        return estimate
    chains = max(1, min(estimator.samples, _MAX_CHAIN_SAMPLES) // _SAMPLES_PER_CHAIN)
    return estimate._replace(marginals=_by_chains_where(chains, is_starved, key, guide, present(estimate.marginals)))


@functools.partial(compiled, static_argnums=0)
def _sample_stack(estimator: Estimator, key: Array, guide: Guide) -> RandomEstimate:
    scaled = guide.scaled
    if scaled.pattern is not None:
        sum_one = functools.partial(frontier_sum, effort=Effort(estimator.width, MIN_RUNS))
        return estimate_each(sum_one, key, guide, TAPE_BYTES)
    filters = math.ceil(estimator.samples / most_particles(scaled))
    particles = math.ceil(estimator.samples / filters)
    tally = count_edges if estimator.with_marginals else None
    sample_one = functools.partial(sample_permanent, particles=particles, filters=filters, tally=tally)
    return estimate_each(sample_one, key, guide, math.prod(scaled.shape) + numbers_per_particle(scaled) * particles)


@functools.partial(compiled, static_argnums=0)
def _by_chains_where(chains: int, is_wanted: Array, key: Array, guide: Guide, marginals: Edges) -> Edges:
    """Each chain gives its samples in the second half of its steps."""
    schedule = Schedule(chains, _SAMPLES_PER_CHAIN, burn_in=0.5, spacing=0.5 / _SAMPLES_PER_CHAIN)

    def replace_one(key: Array, item: tuple[Guide, Array, Edges]) -> Edges:
        guide, is_wanted, marginals = item

        def by_chains(marginals: Edges) -> Edges:
            edges = run_chains(key, guide, schedule).edges
            shares = shares_of_edges(guide.scaled, edges, jnp.full(len(edges), 1 / len(edges), guide.log_scale.dtype))
            return select(is_wanted, shares, marginals)

        return only_if(~all_of(~is_wanted), by_chains, marginals, reads=(item, jax.random.key_data(key)))

    items = guide, is_wanted, marginals
    return for_each_with_key(replace_one, key, items, is_wanted.shape, schedule.entries(guide.scaled))


@functools.partial(compiled, static_argnums=1)
def _publish(estimate: RandomEstimate, num_samples: int) -> Sampled:
    value, error, _ = estimate
    has_no_matching = (value == -jnp.inf) & (error == 0)
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(finite_or_zero(lax.stop_gradient(value)))
    effective = jnp.where(has_no_matching, 0, effective_samples(error, num_samples))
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

    A particle filter, guided by belief propagation, builds matchings row by row at O(n m) each. A sparse matrix goes
    to the sum over states of `estimate` instead, which is exact on its small blocks. The exponential of the value is an
    unbiased estimate of the permanent for any number of samples.

    The gradient in the logits estimates the true marginals, so a model can be trained on the value, with a new key for
    each step. It comes from the same samples, or from Markov chains if too few of those are effective. It is 0 at a
    weight of 0. The second derivative is the covariance of the matched pairs, over up to 4,096 samples of those
    chains, so `jax.hessian` gives the observed information.

    A concrete call warns if the samples are too few for the standard error to be trusted.

    Args:
        key: one random key for the whole batch.
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch. A
            sparse matrix is made dense only if it has counts, or lists at least one pair in 32.
        num_samples: the number of particles for each matrix, static under `jit`. Many are shared among filters
            that run one after another, which bounds the memory.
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
    width = min(max(num_samples // MIN_RUNS, MIN_WIDTH), MAX_WIDTH)
    estimator = Estimator(_sample, num_samples, width, with_marginals=False)
    _, estimate = run_estimator(estimator, key, arguments, "log_permanent_sampled")
    result = _publish(estimate, num_samples)
    if is_readable(result):
        _warn_of_few_effective_samples(result)
    return result


def _warn_of_few_effective_samples(result: Sampled) -> None:
    is_random = np.asarray(result.standard_error) > 0  # without a matching, the error is 0
    too_few = (np.asarray(result.effective_samples) < MIN_EFFECTIVE_SAMPLES) & is_random
    if too_few.any():
        warn(
            f"fewer than {MIN_EFFECTIVE_SAMPLES} effective samples on {too_few.sum()} of {too_few.size} matrices"
            f"{first_of(too_few)}, so the standard error cannot be trusted. Raise num_samples."
        )
