"""The choice between the particle filter and the frontier sum, for one large matrix.

An edge list always goes to the frontier sum, and a matrix with counts to the particle filter. For another dense matrix
it depends on how many pairs have a belief that counts:

    up to 8 for each line   the frontier sum
    up to 48                the particle filter if a pilot run of it is accurate, and else the frontier sum
    more                    the particle filter

The particle filter also takes over where the frontier sum of a dense matrix fails, or is far less accurate than the
pilot promises.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.estimate.replicates import average_runs
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._estimators.smc.marginals import rao_blackwellised_edges
from jaxperm._estimators.smc.pooling import MIN_EFFECTIVE_SAMPLES, effective_samples, sample_permanent
from jaxperm._problem.problem import Edges, Pattern, Problem, present
from jaxperm._runtime.loops import only_if, while_loop
from jaxperm._runtime.trees import map_arrays

# A pair whose belief is below this is left out. At a fraction of ½, small beliefs err on the large side.
_MIN_BELIEF = 1e-12
_FEW_PAIRS_PER_LINE = 8
_MAX_PAIRS_PER_LINE = 48

_PARTICLES = 2048  # of each filter. The pilot is one filter.
_SAMPLES_PER_STATE = 4
_MIN_SAMPLES = 8192
# If the pilot shows that those would leave a larger error than the target, up to this many times as many are taken.
_TARGET_ERROR = 0.03
_MAX_EFFORT = 4
# This share of the pilot's samples must be effective. Less will do where many pairs make the frontier sum slow.
_EFFECTIVE_SHARE = 0.5
_EFFECTIVE_SHARE_IF_SLOW = 0.03
_SLOW_PAIRS = 2**14


class _Progress(NamedTuple):
    stage: Array  # () 0 for the pilot and the frontier sum, 1 for the main sample, and 2 when done
    filters: Array  # () how many that stage runs
    estimate: RandomEstimate


class _Renumbering(NamedTuple):
    """Of the rows, or of the columns, that have a pair."""

    has_pair: Array  # (lines,)
    new_index: Array  # (lines,) any valid index for a line without a pair
    old_index: Array  # (min(lines, e),)


def estimate_one(key: Array, scaled: Problem, beliefs: Edges, width: int) -> RandomEstimate:
    """For one matrix of a `Guide`. Without counts, it must have no more columns than rows."""
    weights = map_arrays(jnp.exp, scaled.edges)
    kept_beliefs = beliefs._replace(pairs=jnp.where(beliefs.pairs > _MIN_BELIEF, beliefs.pairs, 0))
    if scaled.pattern is not None:
        return _frontier_sum(key, scaled.pattern, weights, kept_beliefs, width)

    n, m = scaled.shape
    pair_count = (kept_beliefs.pairs > 0).sum()
    max_pairs = min(n * m, _MAX_PAIRS_PER_LINE * (n + m))
    least_filters = math.ceil(max(_SAMPLES_PER_STATE * width, _MIN_SAMPLES) / _PARTICLES)
    sampling_key, frontier_key = jax.random.split(key)
    reads = (scaled, beliefs, jax.random.key_data(key))

    def after_pilot(pilot: _Progress) -> _Progress:
        """The pilot's samples are not used again, so that what they decide biases nothing."""
        error = pilot.estimate.standard_error
        filters = jnp.clip(jnp.ceil((error / _TARGET_ERROR) ** 2), least_filters, _MAX_EFFORT * least_filters)
        main_sample = _Progress(jnp.int32(1), filters.astype(jnp.int32), pilot.estimate)
        if scaled.counts is not None:
            return main_sample

        def by_frontier_sum(otherwise: _Progress) -> _Progress:
            estimate = _dense_frontier_sum(frontier_key, weights, kept_beliefs, max_pairs, width)
            is_good = estimate.standard_error < 2 * error / jnp.sqrt(filters)
            return _Progress(otherwise.stage + is_good, otherwise.filters, estimate)

        needed = jnp.where(pair_count > _SLOW_PAIRS, _EFFECTIVE_SHARE_IF_SLOW, _EFFECTIVE_SHARE) * _PARTICLES
        is_hard = effective_samples(error, _PARTICLES) < needed
        return only_if(is_hard & (pair_count <= max_pairs), by_frontier_sum, main_sample, reads=reads)

    def run_stage(last: _Progress) -> _Progress:
        """One loop runs both stages, so that the filter is compiled once."""
        own_key = jax.random.fold_in(sampling_key, last.stage)
        sample = sample_permanent(own_key, scaled, beliefs, _PARTICLES, last.filters, rao_blackwellised_edges)
        is_trusted = sample.standard_error**-2 >= MIN_EFFECTIVE_SAMPLES
        if_last = sample._replace(standard_error=jnp.where(is_trusted, sample.standard_error, jnp.inf))
        return only_if(last.stage == 0, after_pilot, _Progress(jnp.int32(2), last.filters, if_last), reads=reads)

    # A pilot of no filters has an error of inf, which leads to the frontier sum.
    needs_pilot = (pair_count > _FEW_PAIRS_PER_LINE * (n + m)) | (scaled.counts is not None)
    zero = jnp.zeros((), weights.pairs.dtype)
    start = _Progress(jnp.int32(0), needs_pilot.astype(jnp.int32), RandomEstimate(zero, zero, beliefs))
    return while_loop(lambda progress: progress.stage < 2, run_stage, start, reads=reads).estimate


def _dense_frontier_sum(key: Array, weights: Edges, beliefs: Edges, max_pairs: int, width: int) -> RandomEstimate:
    """Through an edge list of `max_pairs`, which must have room for all pairs of positive belief."""
    n, m = weights.pairs.shape
    _, positive_first = lax.sort((beliefs.pairs.reshape(-1) == 0, jnp.arange(n * m, dtype=jnp.int32)), num_keys=1)
    kept = positive_first[:max_pairs]

    def listed(edges: Edges) -> Edges:
        return edges._replace(pairs=edges.pairs.reshape(-1)[kept])

    estimate = _frontier_sum(key, Pattern(kept // m, kept % m, (n, m)), listed(weights), listed(beliefs), width)
    marginals = present(estimate.marginals)
    pairs = jnp.zeros(n * m, weights.pairs.dtype).at[kept].set(marginals.pairs).reshape(n, m)
    return estimate._replace(marginals=marginals._replace(pairs=pairs))


def _frontier_sum(key: Array, pattern: Pattern, weights: Edges, beliefs: Edges, width: int) -> RandomEstimate:
    """A line without a pair stays unmatched. The others are numbered anew, so that it costs the runs nothing."""
    n, m = pattern.shape
    rows = _renumber(pattern.rows, n, beliefs.pairs)
    cols = _renumber(pattern.cols, m, beliefs.pairs)

    def compact(edges: Edges) -> Edges:
        return Edges(edges.pairs, edges.rows[rows.old_index], edges.cols[cols.old_index])

    compact_shape = (len(rows.old_index), len(cols.old_index))
    compact_pattern = Pattern(rows.new_index[pattern.rows], cols.new_index[pattern.cols], compact_shape)
    estimate = average_runs(key, compact_pattern, compact(weights), compact(beliefs), width)

    log_isolated_rows = jnp.log(jnp.where(rows.has_pair, 1, weights.rows)).sum()
    log_isolated_cols = jnp.log(jnp.where(cols.has_pair, 1, weights.cols)).sum()
    compact_marginals = present(estimate.marginals)
    marginals = Edges(
        compact_marginals.pairs,
        jnp.where(rows.has_pair, compact_marginals.rows[rows.new_index], 1),
        jnp.where(cols.has_pair, compact_marginals.cols[cols.new_index], 1),
    )
    log_value = estimate.log_value + (log_isolated_rows + log_isolated_cols)
    return RandomEstimate(log_value, jnp.where(jnp.isfinite(log_value), estimate.standard_error, jnp.inf), marginals)


def _renumber(line_of_pair: Array, line_count: int, beliefs: Array) -> _Renumbering:
    has_pair = jnp.zeros(line_count, bool).at[line_of_pair].max(beliefs > 0)
    new_index = jnp.maximum(jnp.cumsum(has_pair, dtype=jnp.int32) - 1, 0)
    (old_index,) = jnp.nonzero(has_pair, size=min(line_count, len(beliefs)))
    return _Renumbering(has_pair, new_index, old_index)
