"""The frontier sum of one matrix, through a list of its likely pairs that has no empty line."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.estimate.replicates import Effort, average_runs
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._problem.problem import Edges, Pattern, Problem, present
from jaxperm._runtime.trees import map_arrays

# A pair whose belief is below this is left out. At a fraction of ½, small beliefs err on the large side.
MIN_BELIEF = 1e-12


class _Renumbering(NamedTuple):
    """Of the rows, or of the columns, that have a pair."""

    has_pair: Array  # (lines,)
    new_index: Array  # (lines,) any valid index for a line without a pair
    old_index: Array  # (min(lines, e),)


def dense_frontier_sum(key: Array, scaled: Problem, beliefs: Edges, effort: Effort, max_pairs: int) -> RandomEstimate:
    """For one dense matrix of a `Guide`. It must have at most `max_pairs` likely pairs."""
    n, m = scaled.shape
    is_unlikely = beliefs.pairs.reshape(-1) <= MIN_BELIEF
    _, likely_first = lax.sort((is_unlikely, jnp.arange(n * m, dtype=jnp.int32)), num_keys=1)
    kept = likely_first[:max_pairs]

    def listed(edges: Edges) -> Edges:
        return edges._replace(pairs=edges.pairs.reshape(-1)[kept])

    edge_list = Problem(listed(scaled.edges), True, Pattern(kept // m, kept % m, (n, m)))
    estimate = frontier_sum(key, edge_list, listed(beliefs), effort)
    marginals = present(estimate.marginals)
    pairs = jnp.zeros(n * m, beliefs.pairs.dtype).at[kept].set(marginals.pairs).reshape(n, m)
    return estimate._replace(marginals=marginals._replace(pairs=pairs))


def frontier_sum(key: Array, scaled: Problem, beliefs: Edges, effort: Effort) -> RandomEstimate:
    """For one edge list of a `Guide`. The states are sets of lines of the smaller side.

    A line without a pair stays unmatched. The others are numbered anew, so that it costs the runs nothing.
    """
    n, m = scaled.shape
    if m > n:
        return frontier_sum(key, scaled.transposed(), beliefs.transposed(), effort).transposed()
    pattern, weights = present(scaled.pattern), map_arrays(jnp.exp, scaled.edges)
    beliefs = beliefs._replace(pairs=jnp.where(beliefs.pairs > MIN_BELIEF, beliefs.pairs, 0))
    rows = _renumber(pattern.rows, n, beliefs.pairs)
    cols = _renumber(pattern.cols, m, beliefs.pairs)

    def compact(edges: Edges) -> Edges:
        return Edges(edges.pairs, edges.rows[rows.old_index], edges.cols[cols.old_index])

    compact_shape = (len(rows.old_index), len(cols.old_index))
    compact_pattern = Pattern(rows.new_index[pattern.rows], cols.new_index[pattern.cols], compact_shape)
    estimate = average_runs(key, compact_pattern, compact(weights), compact(beliefs), effort)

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
