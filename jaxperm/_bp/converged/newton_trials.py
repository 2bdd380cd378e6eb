"""Newton's step on a constant in each column's log-messages, for all columns at once. Only float64 takes it.

Sweeps balance two groups of lines only as fast as the groups exchange probability. Points along a line have many groups
that exchange very little, which float64's tolerance can see. The step balances them in O(n³), but on sharper matrices
it overshoots and does harm. So a matrix takes such steps only in a trial of limited length. If it does not converge in
the trial, it goes back to where the trial began, and those sweeps are not counted. It therefore either converges, or
ends exactly where sweeps alone would end.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.free_energy import all_beliefs
from jaxperm._bp.converged.laplacian import build_laplacian, factorise
from jaxperm._bp.converged.linear_response import find_curvature
from jaxperm._bp.converged.outer_iteration import SWEEPS_PER_ITERATION, Iterate
from jaxperm._bp.converged.stopping import SweepState
from jaxperm._bp.shared.messages import beliefs
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import COLS, ROWS, Edges
from jaxperm._runtime.loops import any_of, only_if, select

# These were chosen on Gaussian likelihoods between 30 points on a line. They count outer iterations.
_FIRST_TRIAL = 32
_DELAY_GROWTH = 4  # from one trial to the next
_TRIAL_LENGTH = 128
_PERIOD = 4  # of the steps in a trial
_MAX_STEP = 3.0  # nats, at first. The limit then shrinks, so that steps that overshoot do not cycle


class Trial(NamedTuple):
    before: Iterate  # where it began
    start: Array  # (batch,) the age at which the present or the next one begins

    def is_under_way(self, age: Array) -> Array:
        return age > self.start

    def has_jumped(self, age: Array) -> Array:
        """Whether the last outer iteration ended with Newton's step."""
        return self.is_under_way(age) & ((age - 1 - self.start) % _PERIOD == 0)


def first_trial(iterate: Iterate, age: Array) -> Trial:
    return Trial(iterate, jnp.full_like(age, _FIRST_TRIAL))


def run_trial(
    last: Trial, state: SweepState, iterate: Iterate, age: Array, goes_on: Array, max_iter: AnyArray
) -> tuple[Trial, Iterate, Array]:
    """After the outer iteration of this age. The last result is how many outer iterations were undone."""
    time = age - last.start
    has_room = max_iter - state.sweeps > _TRIAL_LENGTH * SWEEPS_PER_ITERATION
    is_skipped = (time == 0) & ~(has_room & goes_on)
    has_failed = goes_on & (time == _TRIAL_LENGTH)
    jumps = goes_on & (time >= 0) & (time % _PERIOD == 0) & ~is_skipped & ~has_failed

    def add_step(messages: Array) -> Array:
        radius = _MAX_STEP * _FIRST_TRIAL / (_FIRST_TRIAL + jnp.maximum(time, 0)).astype(messages.dtype)
        return messages + state.graph.layout.broadcast(jnp.where(jumps, _newton_step(state, radius), 0), COLS)

    messages = only_if(any_of(jumps), add_step, iterate.messages, reads=(state, jumps))
    trial = Trial(
        before=select(time == 0, iterate, last.before),
        start=jnp.where(is_skipped | has_failed, _DELAY_GROWTH * last.start, last.start),
    )
    return trial, select(has_failed, last.before, iterate._replace(messages=messages)), has_failed * time


def _newton_step(state: SweepState, radius: Array) -> Array:
    """`(m, batch)`."""
    graph, rows, cols, *_ = state
    layout = graph.layout
    excess = layout.all_lines(layout.sum(beliefs(graph, rows, ROWS) - beliefs(graph, cols, COLS), COLS), COLS)
    curvature = find_curvature(layout, all_beliefs(graph, rows, cols), graph.fraction).conductances
    # Levenberg and Marquardt's damping keeps a loosely linked column within the radius, and hardly slows the others.
    conductances = Edges(curvature.pairs, curvature.rows, curvature.cols + jnp.abs(excess) / radius)
    solve = factorise(build_laplacian(dataclasses.replace(layout, counts=None), conductances), None)
    excesses = jnp.zeros_like(rows.normaliser), excess
    _, duals = solve(excesses, excesses)
    return -jnp.clip(finite_or_zero(duals), -radius, radius)
