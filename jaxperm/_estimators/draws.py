"""Random assignments: exact draws from the sum over subsets, or approximate ones by sampling importance resampling."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._assignment.max_weight import best_assignment, max_weight_matching
from jaxperm._assignment.primal_dual import UNMATCHED, from_columns
from jaxperm._bp.preconditioning import precondition_by_matching
from jaxperm._estimators.exact import subsets
from jaxperm._estimators.exact.copies import columns_of_copies, repeated
from jaxperm._estimators.proposal import build_proposal, draw
from jaxperm._estimators.scaling import scale_by_duals, scale_by_support
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import Problem
from jaxperm._runtime.batching import for_each_with_key
from jaxperm._runtime.trees import map_arrays

# An approximate draw is resampled from this many proposals; its bias falls as the reciprocal.
_PROPOSALS_PER_DRAW = 64
_DRAWS_AT_ONCE = 8


def exact_draws(key: Array, problem: Problem, count: int, copies: int) -> Array:
    """`(..., count, n)` for a dense problem. `copies` is the most that the counts of a matrix add up to, or 0."""
    n, m = problem.shape
    width = copies or m
    sampler = functools.partial(_exact_draws, count=count, copies=copies)
    return for_each_with_key(sampler, key, problem, problem.batch_shape, max(n, width) * (2 ** min(n, width) + count))


def approximate_draws(key: Array, problem: Problem, count: int) -> Array:
    """`(..., count, n)` for a dense problem."""
    n, m = problem.shape
    width = n if problem.counts is None else m
    entries_each = max(n, m) * (width + _DRAWS_AT_ONCE * _PROPOSALS_PER_DRAW)
    sampler = functools.partial(_approximate_draws, count=count)
    return for_each_with_key(sampler, key, problem, problem.batch_shape, entries_each)


def _exact_draws(key: Array, problem: Problem, count: int, copies: int) -> Array:
    """`(count, n)` for one dense matrix."""
    if problem.counts is not None:
        drawn_copies = _exact_draws(key, repeated(problem, copies), count, 0)
        drawn_cols = columns_of_copies(problem.counts, copies)[drawn_copies]
        return jnp.where(drawn_copies == UNMATCHED, UNMATCHED, drawn_cols)

    n, m = problem.shape
    scaled = scale_by_duals(problem)
    weights = scaled.weights.filled(0)

    def invert(row_of_each_col: Array) -> Array:
        return jnp.full(n, m).at[row_of_each_col].set(jnp.arange(m), mode="drop")

    # The subsets are those of the smaller side.
    if n >= m:
        cols = subsets.draw_exactly(key, weights.transposed(), count)
    else:
        cols = jax.vmap(invert)(subsets.draw_exactly(key, weights, count))
    return from_columns(cols, m, jnp.isfinite(scaled.offset))


def _approximate_draws(key: Array, problem: Problem, count: int) -> Array:
    """`(count, n)` for one dense matrix.

    Where every proposal reaches a dead end, the draw is the maximum-weight matching under Gumbel noise.
    """
    n, m = problem.shape
    if problem.counts is None:
        scaled, support, _ = scale_by_support(problem)
        weights = scaled.weights
    else:  # balancing would cost n², and the dual variables of a column's many rows leave little to balance
        best, _ = max_weight_matching(problem)
        support = precondition_by_matching(layout_of(problem), best, keep_negligible=False)
        weights = map_arrays(jnp.exp, support.logits)
    proposal = build_proposal(weights, problem.counts)
    perturb_and_map = functools.partial(_perturb_and_map, problem.with_edges(support.logits))
    chunk_size = min(count, _DRAWS_AT_ONCE)

    def draw_chunk(key: Array) -> Array:
        proposal_key, resampling_key, noise_key = jax.random.split(key, 3)
        proposed, log_weights = draw(proposal_key, proposal, chunk_size * _PROPOSALS_PER_DRAW)
        proposed = proposed.reshape(chunk_size, _PROPOSALS_PER_DRAW, n)
        log_weights = log_weights.reshape(chunk_size, _PROPOSALS_PER_DRAW)
        resampled = proposed[jnp.arange(chunk_size), jax.random.categorical(resampling_key, log_weights)]

        has_failed = ~(log_weights.max(1) > -jnp.inf)
        fallback = jax.vmap(perturb_and_map)(jax.random.split(noise_key, chunk_size), has_failed)
        return jnp.where(has_failed[:, None], fallback, resampled)

    keys = jax.random.split(key, math.ceil(count / chunk_size))
    cols = lax.map(draw_chunk, keys).reshape(-1, n)[:count]
    return from_columns(cols, m, support.offset > -jnp.inf)


def _perturb_and_map(problem: Problem, key: Array, is_wanted: Array) -> Array:
    """The most likely assignment after Gumbel noise of mean 0 is added to each pair's logit."""
    logits = problem.edges.pairs
    noise = jax.random.gumbel(key, logits.shape, logits.dtype) - np.euler_gamma
    perturbed = jnp.where(is_wanted, logits + noise, jnp.inf)  # an invalid entry spares the search
    return best_assignment(problem.with_edges(problem.edges._replace(pairs=perturbed)))
