"""Random assignments: exact draws from the sum over subsets, or approximate ones by sampling importance resampling."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._api.assignments import from_columns
from jaxperm._api.ranking import best_assignment
from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._bp.preconditioning import precondition_by_matching
from jaxperm._estimators.exact import subsets
from jaxperm._estimators.exact.copies import columns_of_copies, repeated
from jaxperm._estimators.proposal import build_proposal, draw
from jaxperm._estimators.scaling import scale_by_duals, scale_by_support
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.config import Config
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import Problem
from jaxperm._runtime.batching import for_each_with_key
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays

# An approximate draw is resampled from this many proposals; its bias falls as the reciprocal.
_PROPOSALS_PER_DRAW = 64
_DRAWS_AT_ONCE = 8


@functools.partial(compiled, static_argnames="shape")
def sample(key: Array, arguments: Arguments, config: Config, shape: tuple[int, ...]) -> Array:
    """`(*shape, ..., n)` assignments."""
    batch = arguments.batch_shape
    n, m = arguments.shape
    count = math.prod(shape)
    if 0 in (n, m, count):
        return jnp.full((*shape, *batch, n), UNMATCHED, jnp.int32)

    problem = lax.stop_gradient(arguments).problem().dense()
    if config.is_exact:
        sampler = functools.partial(_exact_draws, count=count, copies=config.copies)
        width = config.copies or m
        entries_each = max(n, width) * (2 ** min(n, width) + count)
    else:
        sampler = functools.partial(_approximate_draws, count=count)
        width = n if problem.counts is None else m
        entries_each = max(n, m) * (width + _DRAWS_AT_ONCE * _PROPOSALS_PER_DRAW)
    assignments = for_each_with_key(sampler, key, problem, batch, entries_each)
    return jnp.moveaxis(assignments, -2, 0).reshape(*shape, *batch, n)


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
