"""Random assignments: exact draws from the sum over subsets, or the ends of Markov chains."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.exchange_graph import column_nodes
from jaxperm._assignment.primal_dual import UNMATCHED, from_columns
from jaxperm._estimators.exact.backward_sampling import draw_exactly
from jaxperm._estimators.exact.copies import columns_of_copies, repeated
from jaxperm._estimators.guide import Guide, find_guide
from jaxperm._estimators.mcmc.chains import Samples, Schedule, run_chains
from jaxperm._estimators.scaling import scale_by_duals
from jaxperm._problem.problem import COLS, Problem
from jaxperm._runtime.batching import for_each_with_key


def exact_draws(key: Array, problem: Problem, count: int, copies: int) -> Array:
    """`(..., count, n)` for a dense problem. `copies` is the most that the counts of a matrix add up to, or 0."""
    n, m = problem.shape
    width = copies or m
    sampler = functools.partial(_exact_draws, count=count, copies=copies)
    return for_each_with_key(sampler, key, problem, problem.batch_shape, max(n, width) * (2 ** min(n, width) + count))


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
        cols = jax.vmap(column_nodes, (0, None))(draw_exactly(key, weights, count), n)
    return from_columns(cols, m, jnp.isfinite(scaled.offset))


def chain_draws(key: Array, problem: Problem, count: int, steps: int | None) -> Array:
    """`(..., count, n)`. Each draw ends a chain of its own, so they are independent."""
    guide = find_guide(problem)
    cols = sample_by_chains(key, guide, Schedule(chains=count), steps).cols
    return from_columns(cols, problem.shape[COLS], jnp.isfinite(guide.log_scale)[..., None, None])


def sample_by_chains(key: Array, guide: Guide, schedule: Schedule, steps: int | None = None) -> Samples:
    """`run_chains` for a stack."""
    run = functools.partial(run_chains, schedule=schedule, num_steps=steps)
    return for_each_with_key(run, key, guide, guide.scaled.batch_shape, schedule.entries(guide.scaled))
