"""The choice between the particle filter and the frontier sum, for one large matrix.

An edge list always goes to the frontier sum. A dense matrix gets a pilot run of the particle filter, which tells that
method's variance, unless it has very few likely pairs. The order of the rows tells how many states the frontier sum
would need. That sum takes several times as long as the filter, so it is chosen if nearly all its states fit, or else
only if the filter does badly and the states are not hopelessly many.

The filter also serves if there are counts or too many likely pairs, and where the frontier sum turns out to fail, or
to be far less accurate than the pilot promises.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.estimate.edge_lists import MIN_BELIEF, dense_frontier_sum, frontier_sum
from jaxperm._estimators.estimate.replicates import Effort
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._estimators.smc.marginals import rao_blackwellised_edges
from jaxperm._estimators.smc.pooling import MIN_EFFECTIVE_SAMPLES, most_particles, sample_permanent
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.loops import only_if, while_loop

_FEW_PAIRS_PER_LINE = 2  # as on a board. Far fewer states then occur than the order predicts
_MAX_PAIRS_PER_LINE = 48

_PARTICLES = 2048  # of each filter. The pilot is one filter.
_SAMPLES_PER_STATE = 4
_MIN_SAMPLES = 8192
# If the pilot shows that those would leave a larger error than the target, up to this many times as many are taken.
_TARGET_ERROR = 0.03
_MAX_EFFORT = 4
# The frontier sum is chosen up to _STATES_PER_WIDTH · width · exp(_NATS_PER_VARIANCE · V) states, where V is the
# relative variance of one particle's weight. About there, both methods take the same time for the same error, on sums
# of permutations, bands, points in a plane and Gaussian logits, from n = 32 to 160.
_STATES_PER_WIDTH = 0.5
_NATS_PER_VARIANCE = 0.25
# On a large matrix V is huge, or the pilot cannot tell it. The last factor is then limited to the larger of these nats.
# Beyond them the filter was up to 200 times cheaper on sums of permutations, from n = 200 to 800. Boards and points in
# a plane, whose frontier grows as √n, stay well within them.
_MAX_NATS = 45
_MAX_NATS_PER_LINE = 0.1


class _Progress(NamedTuple):
    stage: Array  # () 0 for the pilot and the frontier sum, 1 for the main sample, and 2 when done
    filters: Array  # () how many that stage runs
    estimate: RandomEstimate


def estimate_one(key: Array, scaled: Problem, beliefs: Edges, width: int) -> RandomEstimate:
    """For one matrix of a `Guide`."""
    if scaled.pattern is not None:
        return frontier_sum(key, scaled, beliefs, Effort(width))

    n, m = scaled.shape
    particles = min(_PARTICLES, most_particles(scaled))
    pair_count = (beliefs.pairs > MIN_BELIEF).sum()
    max_pairs = min(n * m, _MAX_PAIRS_PER_LINE * (n + m))
    max_nats = max(_MAX_NATS, _MAX_NATS_PER_LINE * min(n, m))
    least_filters = math.ceil(max(_SAMPLES_PER_STATE * width, _MIN_SAMPLES) / particles)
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
            nats = jnp.minimum(_NATS_PER_VARIANCE * particles * error**2, max_nats)
            effort = Effort(width, max_log_states=math.log(_STATES_PER_WIDTH * width) + nats)
            estimate = dense_frontier_sum(frontier_key, scaled, beliefs, effort, max_pairs)
            is_good = estimate.standard_error < 2 * error / jnp.sqrt(filters)
            return _Progress(otherwise.stage + is_good, otherwise.filters, estimate)

        return only_if(pair_count <= max_pairs, by_frontier_sum, main_sample, reads=reads)

    def run_stage(last: _Progress) -> _Progress:
        """One loop runs both stages, so that the filter is compiled once."""
        own_key = jax.random.fold_in(sampling_key, last.stage)
        sample = sample_permanent(own_key, scaled, beliefs, particles, last.filters, rao_blackwellised_edges)
        is_trusted = sample.standard_error**-2 >= MIN_EFFECTIVE_SAMPLES
        if_last = sample._replace(standard_error=jnp.where(is_trusted, sample.standard_error, jnp.inf))
        return only_if(last.stage == 0, after_pilot, _Progress(jnp.int32(2), last.filters, if_last), reads=reads)

    # A pilot of no filters has an error of inf, which favours the frontier sum as much as possible.
    needs_pilot = (pair_count > _FEW_PAIRS_PER_LINE * (n + m)) | (scaled.counts is not None)
    zero = jnp.zeros((), beliefs.pairs.dtype)
    start = _Progress(jnp.int32(0), needs_pilot.astype(jnp.int32), RandomEstimate(zero, zero, beliefs))
    return while_loop(lambda progress: progress.stage < 2, run_stage, start, reads=reads).estimate
