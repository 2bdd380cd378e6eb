"""Independent chains on one matrix. The largest connected block decides how long they run."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.components import connected_blocks
from jaxperm._estimators.guide import Guide
from jaxperm._estimators.mcmc.choices import Choices, choices_of, list_choices
from jaxperm._estimators.mcmc.cycles import State, initial_state, step
from jaxperm._problem.layouts import gather, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.platforms import with_tile_size

# On a flat block of k rows, a step moves about √k of them. Half of this many times √k steps forget the start there, and
# on rankings and particles. An Aztec diamond of 420 rows needs them all.
_STEPS_PER_ROOT = 32
_NUMBERS_PER_ROW = 16  # that a step holds at once


class Schedule(NamedTuple):
    """The steps before each sample are given as shares of those that forget a start."""

    chains: int
    samples_each: int = 1
    burn_in: float = 1.0  # before a chain's first sample
    spacing: float = 0.0  # before each other one

    def entries(self, scaled: Problem) -> int:
        """How many numbers the chains of one matrix hold."""
        return math.prod(scaled.footprint) + self.chains * (_NUMBERS_PER_ROW + self.samples_each) * scaled.shape[ROWS]


class Samples(NamedTuple):
    edges: Array  # (samples, n) each row's index among the pairs, followed by the rows
    cols: Array  # (samples, n) m for an unmatched row


def run_chains(key: Array, guide: Guide, schedule: Schedule, num_steps: int | None = None) -> Samples:
    """For one matrix. `num_steps` replaces the default number of steps that forget the start.

    The start is the most likely matching. A particle of the filter is worse: where chains are needed, most particles
    are dead, or end in a pair so unlikely that the chain is slow to mend it.
    """
    scaled = guide.scaled
    n, m = scaled.shape
    choices = list_choices(scaled, guide.beliefs)
    start = choices_of(scaled, choices, guide.mode)
    if num_steps is None:
        steps = _STEPS_PER_ROOT * jnp.sqrt(_largest_block(scaled).astype(jnp.float32))
    else:
        steps = jnp.float32(num_steps)

    def in_groups(size: int) -> Array:
        groups = math.ceil(schedule.chains / size)
        first = initial_state(choices, start, math.ceil(schedule.chains / groups))
        keys = jax.random.split(key, groups) if groups > 1 else key[None]
        chosen: Array = lax.map(functools.partial(_run_group, choices, first, schedule, steps), keys)
        return chosen.reshape(-1, n)[: schedule.chains * schedule.samples_each]

    chosen = with_tile_size(in_groups, lambda platform: platform.tile(_NUMBERS_PER_ROW * n + m), schedule.chains)
    return Samples(gather(choices.edge, chosen), gather(choices.col, chosen))


def shares_of_edges(scaled: Problem, edges: Array, weights: Array) -> Edges:
    """The weight of the samples that use each edge, for one copy of each column. The weights add up to 1."""
    n, _ = scaled.shape
    totals = jnp.zeros_like(weights, shape=scaled.edges.pairs.size + n).at[edges].add(weights[:, None])
    pairs = totals[:-n].reshape(scaled.pair_shape)
    if scaled.counts is not None:
        pairs /= scaled.broadcast(scaled.counts.astype(pairs.dtype), COLS)
    is_optional = scaled.edges.cols > -jnp.inf
    return Edges(pairs, totals[-n:], jnp.where(is_optional, 1 - scaled.line_sums(pairs, COLS), 0))


def _run_group(choices: Choices, first: State, schedule: Schedule, steps: Array, key: Array) -> Array:
    """`(samples_each, chains, n)` places in the list of choices."""
    burn_in, spacing = (jnp.ceil(share * steps).astype(jnp.int32) for share in (schedule.burn_in, schedule.spacing))

    def advance(time: Array, last: tuple[State, Array]) -> tuple[State, Array]:
        state = step(jax.random.fold_in(key, time), choices, last[0])
        sample = jnp.maximum((time - burn_in) // jnp.maximum(spacing, 1) + 1, 0)
        return state, lax.dynamic_update_index_in_dim(last[1], state.choice, sample, 0)

    blank = jnp.broadcast_to(first.choice, (schedule.samples_each, *first.choice.shape))
    total = burn_in + (schedule.samples_each - 1) * spacing
    return repeat(total, advance, (first, blank), reads=(choices, first, jax.random.key_data(key), steps))[1]


def _largest_block(scaled: Problem) -> Array:
    """Its number of rows."""
    labels = connected_blocks(layout_of(scaled), scaled.edges.pairs > -jnp.inf)[ROWS]
    return jnp.zeros(sum(scaled.shape), jnp.int32).at[labels].add(1).max()
