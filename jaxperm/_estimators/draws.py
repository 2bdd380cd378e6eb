"""Random assignments: exact draws from the sum over subsets, or approximate ones from the particle filter."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._assignment.max_weight import best_assignment
from jaxperm._assignment.primal_dual import UNMATCHED, from_columns
from jaxperm._estimators.exact.backward_sampling import draw_exactly
from jaxperm._estimators.exact.copies import columns_of_copies, repeated
from jaxperm._estimators.guide import Guide, find_guide
from jaxperm._estimators.scaling import scale_by_duals
from jaxperm._estimators.smc.particle_filter import run_filter
from jaxperm._estimators.smc.pooling import is_better_transposed
from jaxperm._estimators.smc.proposal import build_proposal
from jaxperm._problem.problem import Problem
from jaxperm._runtime.batching import for_each_with_key

# An approximate draw is one particle of a filter of its own. Its bias falls as the reciprocal of their number.
_PARTICLES_PER_DRAW = 64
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
    entries_each = n * m + (2 * n + m) * min(count, _DRAWS_AT_ONCE) * _PARTICLES_PER_DRAW
    sampler = functools.partial(_approximate_draws, count=count)
    return for_each_with_key(sampler, key, find_guide(problem), problem.batch_shape, entries_each)


def _exact_draws(key: Array, problem: Problem, count: int, copies: int) -> Array:
    """`(count, n)` for one dense matrix."""
    if problem.counts is not None:
        drawn_copies = _exact_draws(key, repeated(problem, copies), count, 0)
        drawn_cols = columns_of_copies(problem.counts, copies)[drawn_copies]
        return jnp.where(drawn_copies == UNMATCHED, UNMATCHED, drawn_cols)

    n, m = problem.shape
    scaled = scale_by_duals(problem)
    weights = scaled.weights.filled(0)

    # The subsets are those of the smaller side.
    if n >= m:
        cols = draw_exactly(key, weights.transposed(), count)
    else:
        cols = _columns_of_rows(draw_exactly(key, weights, count), n)
    return from_columns(cols, m, jnp.isfinite(scaled.offset))


def _approximate_draws(key: Array, guide: Guide, count: int) -> Array:
    """`(count, n)` for one dense matrix.

    Where every particle reaches a dead end, the draw is the maximum-weight matching under Gumbel noise.
    """
    scaled, beliefs, log_scale = guide
    n, m = scaled.shape
    exists = jnp.isfinite(log_scale)
    is_transposed = is_better_transposed(scaled)
    if is_transposed:
        proposal = build_proposal(scaled.with_edges(scaled.edges.transposed()), beliefs.transposed())
    else:
        proposal = build_proposal(scaled, beliefs)

    def draw(key: Array) -> Array:
        filter_key, choice_key, noise_key = jax.random.split(key, 3)
        particles = run_filter(filter_key, proposal, _PARTICLES_PER_DRAW)
        chosen = particles.cols[:, jax.random.categorical(choice_key, particles.log_weights)]
        cols = _columns_of_rows(chosen[None], n)[0] if is_transposed else chosen
        has_failed = exists & ~(particles.log_weights.max() > -jnp.inf)
        return jnp.where(has_failed, _perturb_and_map(scaled, noise_key, has_failed), cols)

    chunk_size = min(count, _DRAWS_AT_ONCE)
    keys = jax.random.split(key, (math.ceil(count / chunk_size), chunk_size))
    cols = lax.map(jax.vmap(draw), keys).reshape(-1, n)[:count]
    return from_columns(cols, m, exists)


def _columns_of_rows(rows: Array, n: int) -> Array:
    """From the `(count, m)` row of each column, which is n if there is none, to the `(count, n)` column of each row."""
    count, m = rows.shape
    unmatched = jnp.full((count, n), m, jnp.int32)
    return unmatched.at[jnp.arange(count)[:, None], rows].set(jnp.arange(m, dtype=jnp.int32)[None], mode="drop")


def _perturb_and_map(problem: Problem, key: Array, is_wanted: Array) -> Array:
    """The most likely assignment after Gumbel noise of mean 0 is added to each pair's logit."""
    logits = problem.edges.pairs
    noise = jax.random.gumbel(key, logits.shape, logits.dtype) - np.euler_gamma
    perturbed = jnp.where(is_wanted, logits + noise, jnp.inf)  # an invalid entry spares the search
    return best_assignment(problem.with_edges(problem.edges._replace(pairs=perturbed)))
