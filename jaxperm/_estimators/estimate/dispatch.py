"""The choice between importance sampling and the frontier sum, for one large matrix.

An edge list always goes to the frontier sum. For a dense matrix it depends on how many pairs have a belief that counts:

    up to 8 for each line   the frontier sum
    up to 48                importance sampling if a pilot sample has even weights, and else the frontier sum
    more                    importance sampling
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.estimate.replicates import RandomEstimate, average_runs
from jaxperm._estimators.proposal import build_proposal
from jaxperm._estimators.sampled import MIN_EFFECTIVE_SAMPLES, importance_sample
from jaxperm._problem.problem import Edges, Pattern, Problem, present
from jaxperm._runtime.loops import only_if, while_loop

# A pair whose belief is below this is left out. At a fraction of ½, small beliefs err on the large side.
_MIN_BELIEF = 1e-12
_FEW_PAIRS_PER_LINE = 8
_MAX_PAIRS_PER_LINE = 48

_DRAWS_PER_STATE = 4
_MIN_DRAWS = 8192
_PILOT_DRAWS = 2048
# This share of the pilot's draws must be effective. Less will do beyond `_SLOW_PAIRS`, where the frontier sum is slow.
_EFFECTIVE_SHARE = 0.25
_EFFECTIVE_SHARE_IF_SLOW = 0.03
_SLOW_PAIRS = 2**14

_UNDECIDED = -1  # in place of the standard error, while there is no estimate yet


class _Sampling(NamedTuple):
    stage: Array  # () 0 for the pilot, and 1 for the main sample
    goes_on: Array  # ()
    estimate: RandomEstimate


class _Renumbering(NamedTuple):
    """Of the rows, or of the columns, that have a pair."""

    has_pair: Array  # (lines,)
    new_index: Array  # (lines,) any valid index for a line without a pair
    old_index: Array  # (min(lines, e),)


def estimate_one(key: Array, scaled: Problem, beliefs: Edges, width: int) -> RandomEstimate:
    """For one matrix of weights with slack and no more columns than rows, scaled by the duals of its `beliefs`."""
    beliefs = beliefs._replace(pairs=jnp.where(beliefs.pairs > _MIN_BELIEF, beliefs.pairs, 0))
    if scaled.pattern is not None:
        return _frontier_sum(key, scaled.pattern, scaled.edges, beliefs, width)

    n, m = scaled.shape
    pilot_key, main_key = jax.random.split(key)
    pair_count = (beliefs.pairs > 0).sum()
    max_pairs = min(n * m, _MAX_PAIRS_PER_LINE * (n + m))
    zero = jnp.zeros((), beliefs.pairs.dtype)
    undecided = RandomEstimate(zero, zero + _UNDECIDED, beliefs)
    reads = (scaled, beliefs, jax.random.key_data(key))

    def by_sampling(_: RandomEstimate) -> RandomEstimate:
        """The pilot has draws of its own, so that the choice biases nothing. One loop compiles the sampler once."""
        proposal = build_proposal(scaled.edges)
        keys = jnp.stack([pilot_key, main_key])
        needed = jnp.where(pair_count > _SLOW_PAIRS, _EFFECTIVE_SHARE_IF_SLOW, _EFFECTIVE_SHARE) * _PILOT_DRAWS

        def run_stage(last: _Sampling) -> _Sampling:
            is_pilot = last.stage == 0
            draws = jnp.where(is_pilot, _PILOT_DRAWS, max(_DRAWS_PER_STATE * width, _MIN_DRAWS))
            sample = importance_sample(keys[last.stage], proposal, draws, scaled.edges)
            error = jnp.where(sample.effective_samples < MIN_EFFECTIVE_SAMPLES, jnp.inf, sample.standard_error)
            error = jnp.where(is_pilot, _UNDECIDED, error)
            goes_on = is_pilot & ((sample.effective_samples > needed) | (pair_count > max_pairs))
            estimate = RandomEstimate(sample.log_value, error, present(sample.marginals))
            return _Sampling(last.stage + 1, goes_on, estimate)

        start = _Sampling(jnp.int32(0), jnp.bool_(True), undecided)
        return while_loop(lambda state: state.goes_on, run_stage, start, reads=reads).estimate

    def by_frontier_sum(_: RandomEstimate) -> RandomEstimate:
        return _dense_frontier_sum(main_key, scaled.edges, beliefs, max_pairs, width)

    estimate = only_if(pair_count > _FEW_PAIRS_PER_LINE * (n + m), by_sampling, undecided, reads=reads)
    return only_if(estimate.standard_error < 0, by_frontier_sum, estimate, reads=reads)


def _dense_frontier_sum(key: Array, weights: Edges, beliefs: Edges, max_pairs: int, width: int) -> RandomEstimate:
    """Through an edge list of `max_pairs`, which must have room for all pairs of positive belief."""
    n, m = weights.pairs.shape
    _, positive_first = lax.sort((beliefs.pairs.reshape(-1) == 0, jnp.arange(n * m, dtype=jnp.int32)), num_keys=1)
    kept = positive_first[:max_pairs]

    def listed(edges: Edges) -> Edges:
        return edges._replace(pairs=edges.pairs.reshape(-1)[kept])

    estimate = _frontier_sum(key, Pattern(kept // m, kept % m, (n, m)), listed(weights), listed(beliefs), width)
    pairs = jnp.zeros(n * m, weights.pairs.dtype).at[kept].set(estimate.marginals.pairs).reshape(n, m)
    return estimate._replace(marginals=estimate.marginals._replace(pairs=pairs))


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
    marginals = Edges(
        estimate.marginals.pairs,
        jnp.where(rows.has_pair, estimate.marginals.rows[rows.new_index], 1),
        jnp.where(cols.has_pair, estimate.marginals.cols[cols.new_index], 1),
    )
    log_value = estimate.log_value + (log_isolated_rows + log_isolated_cols)
    return RandomEstimate(log_value, estimate.standard_error, marginals)


def _renumber(line_of_pair: Array, line_count: int, beliefs: Array) -> _Renumbering:
    has_pair = jnp.zeros(line_count, bool).at[line_of_pair].max(beliefs > 0)
    new_index = jnp.maximum(jnp.cumsum(has_pair, dtype=jnp.int32) - 1, 0)
    (old_index,) = jnp.nonzero(has_pair, size=min(line_count, len(beliefs)))
    return _Renumbering(has_pair, new_index, old_index)
