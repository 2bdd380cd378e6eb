"""One particle filter over the matchings of one matrix.

A particle is a partial matching, which grows row by row at the odds of `proposal.py`. Its importance weight is the
weight of its pairs over the probability of its choices. The variance of that weight grows exponentially with the rows.
So after every few rows the particles are compared, by their weights times their look-ahead, and are resampled if those
have become uneven. The variance then grows about linearly.

A resampled particle's new weight is the mean of those products over its own look-ahead. The mean of the final weights
is therefore an unbiased estimate of the permanent, for any number of particles and however poor the look-ahead is
(Del Moral, Feynman–Kac Formulae, 2004).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.smc.free_choices import FreeChoices
from jaxperm._estimators.smc.proposal import ROWS_PER_STEP, Proposal, log_look_ahead
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._runtime.loops import varying_like

_MIN_EFFECTIVE_SHARE = 0.7  # of the particles. Below it they are resampled.


class Particles(NamedTuple):
    """Whole matchings. One that ran into a dead end has a weight of 0, and its columns mean nothing."""

    cols: Array  # (n, particles) m for an unmatched row
    free: Array  # (m, particles) how many copies of each column are unmatched
    log_weights: Array  # (particles,)
    origins: Array  # (particles,) the particle of the first step from which each descends


class _State(NamedTuple):
    free: FreeChoices
    log_weights: Array  # (particles,) less the `log_mean`s of the steps so far, so that they keep their digits


class _Step(NamedTuple):
    cols: Array  # (ROWS_PER_STEP, particles) the choices
    parents: Array  # (particles,) of the particles that go on to the next step
    log_mean: Array  # ()


def run_filter(key: Array, proposal: Proposal, particles: int) -> Particles:
    dtype = proposal.odds.dtype
    m = len(proposal.log_unmatched_cols)
    numbers = jax.random.uniform(key, (proposal.steps, ROWS_PER_STEP * 2 * particles + 1), dtype)
    uniforms = 1 - numbers[:, 1:].reshape(proposal.steps, ROWS_PER_STEP, 2, particles)
    offsets = numbers[:, 0]
    rows = jnp.arange(proposal.steps * ROWS_PER_STEP, dtype=jnp.int32).reshape(proposal.steps, ROWS_PER_STEP)

    def step(state: _State, inputs: tuple[Array, Array, Array]) -> tuple[_State, _Step]:
        rows, uniforms, offset = inputs
        state, cols = lax.scan(functools.partial(_place_row, proposal), state, (rows, uniforms))
        look_ahead = log_look_ahead(proposal, rows[-1], state.free)
        state, parents, log_mean = _resample(state, look_ahead, offset, is_last=rows[-1] >= len(proposal.order) - 1)
        return state, _Step(cols, parents, log_mean)

    start = _State(proposal.free.of(jnp.zeros(particles, jnp.int32)), jnp.zeros(particles, dtype))
    last, steps = lax.scan(step, varying_like(start, (proposal, offsets)), (rows, uniforms, offsets))

    free = last.free.copies(dtype)[:m]
    log_unmatched = jnp.where(free > 0, proposal.log_unmatched_cols[:, None], 0) * free
    origins, cols = _trace_back(steps)
    log_weights = steps.log_mean.sum() + (last.log_weights + log_unmatched.sum(0))
    return Particles(cols[jnp.argsort(proposal.order)], free, log_weights, origins)


def _place_row(proposal: Proposal, state: _State, inputs: tuple[Array, Array]) -> tuple[_State, Array]:
    row, uniforms = inputs
    cols, total_odds = state.free.choose(proposal.odds[row], uniforms)
    takes_column = (cols < len(proposal.log_unmatched_cols)) & (total_odds > 0)
    log_weights = state.log_weights + jnp.log(total_odds) + jnp.log(proposal.gains[row][cols])
    return _State(state.free.without(cols, takes_column), log_weights), cols


def _resample(state: _State, look_ahead: Array, offset: Array, is_last: Array) -> tuple[_State, Array, Array]:
    """The particles that go on, their parents, and the logarithm of the factor that was taken from their weights."""
    particles = len(look_ahead)
    log_scores = state.log_weights + look_ahead
    log_largest = finite_or_zero(log_scores.max())
    scores = jnp.exp(log_scores - log_largest)
    total = jnp.maximum(scores.sum(), 1)  # 1 if every particle is dead
    log_mean = log_largest + jnp.log(total / particles)

    is_uneven = (total**2 < _MIN_EFFECTIVE_SHARE * particles * (scores**2).sum()) & ~is_last
    parents = jnp.where(is_uneven, systematic_parents(scores / total, offset), jnp.arange(particles, dtype=jnp.int32))
    # Rounding can give a dead particle a child, which must be dead too.
    levelled = jnp.where(log_scores > -jnp.inf, -look_ahead, -jnp.inf)
    log_weights = jnp.where(is_uneven, levelled, state.log_weights - log_mean)
    return _State(state.free.of(parents), log_weights[parents]), parents, log_mean


def systematic_parents(probabilities: Array, offset: Array) -> Array:
    """Child c descends from the particle at `(c + offset) / particles` of the running sum. The offset is in [0, 1)."""
    particles = len(probabilities)
    first_child_of_next = jnp.ceil(particles * jnp.cumsum(probabilities)[:-1] - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(particles, jnp.int32).at[first_child_of_next].add(1, mode="drop"))


def _trace_back(steps: _Step) -> tuple[Array, Array]:
    """Each final particle's origin, and its `(rows, particles)` choices."""
    particles = steps.parents.shape[1]

    def go_back(descendants: Array, step: _Step) -> tuple[Array, Array]:
        ancestors = step.parents[descendants]
        return ancestors, step.cols[:, ancestors]

    final = varying_like(jnp.arange(particles, dtype=jnp.int32), steps)
    origins, cols = lax.scan(go_back, final, steps, reverse=True)
    return origins, cols.reshape(-1, particles)
