"""The solver, for a tile of matrices with the batch last. `solve_tile` shows the whole of it.

`schedule.py` feeds it the matrices of a stack, and `implicit_diff.py` gives the result its derivatives.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.max_weight import match_tile
from jaxperm._bp.converged import free_energy, residuals, stopping
from jaxperm._bp.converged.acceleration import AndersonHistory
from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.newton_trials import Trial, first_trial, run_trial
from jaxperm._bp.converged.outer_iteration import (
    SWEEPS_PER_ITERATION,
    Iterate,
    absorb,
    less_integer_shifts,
    next_iterate,
    run_sweeps,
)
from jaxperm._bp.converged.outputs import FixedPoint, Outputs, Rescaled, ShiftedValue
from jaxperm._bp.converged.preconditioning import (
    Preconditioned,
    needs_matching,
    precondition_by_matching,
    precondition_by_maxima,
    restore_gradient,
)
from jaxperm._bp.shared.messages import sweep
from jaxperm._problem.layouts import Layout, layout_of, line_max
from jaxperm._problem.problem import COLS, ROWS, Problem, nan_unless, present
from jaxperm._problem.status import INVALID, ITERATING, NO_MATCHING, PENDING
from jaxperm._problem.temperature import divide
from jaxperm._runtime.continuous_batching import Slots, iterate_while_busy
from jaxperm._runtime.loops import Tree, any_of, only_if, select_active, update_where
from jaxperm._runtime.trees import map_arrays

# Sweeps have stalled if the residual is still large after the first number of them, or if they have not converged
# after the second. Each allows one more for every four lines. Chosen on `snapshots`, and on the products of scores and
# ranks that sorting uses, which should not stall.
_LARGE_RESIDUAL = 0.1
_PATIENCE_IF_LARGE = 192
_PATIENCE = 1536
# A start whose shifts are this far from the cold ones belongs to another matrix.
_MAX_WARM_SHIFT = 2e3
# Above its column's least. The floor under 1 − B allows 16 in float32, and 36 in float64.
_MAX_LOG_MESSAGE = 40.0
# Anderson's history is two more copies of a matrix, which beyond this many entries would break the memory limit.
_MAX_ACCELERATED_ENTRIES = 2**24


class Task(NamedTuple):
    """What is given for each matrix."""

    problem: Problem
    config: Config
    sweeps_spent: Array  # (batch,) on the fast path
    col_normaliser: Array | None  # (m, batch) where the fast path ended


class Progress(NamedTuple):
    """What an outer iteration changes. The status is kept, since a GPU need not sum to the same residual twice."""

    iterate: Iterate  # for a matrix that has finished, where its last sweep began
    age: Array  # (batch,) outer iterations since the messages were set; -1 while a warm start has yet to be tested
    sweeps: Array  # (batch,)
    residual: Array  # (batch,)
    status: Array  # (batch,) `PENDING` while it waits for `precondition_by_matching`
    trial: Trial | None  # of Newton's step, for an accelerated dense matrix in float64


class State(NamedTuple):
    preconditioned: Preconditioned
    progress: Progress
    is_matched: Array  # (batch,) whether it is preconditioned by its maximum-weight matching


def solve_tile(
    outputs: Outputs, may_match: bool, task: Task, state: State, slots: Slots
) -> tuple[State, Array, FixedPoint]:
    """Work until enough matrices have stopped. Gives the state, which matrices leave their slots, and their results.

    The others go on in the next call. Without `may_match`, one that needs its matching leaves as `PENDING`.
    """
    initialise = functools.partial(_initialise, outputs, task, slots.is_occupied)
    state = update_where(slots.is_new, initialise, state, reads=task)
    if may_match:
        is_needed = any_of(state.progress.status == PENDING)
        state = only_if(is_needed, functools.partial(_match, outputs, task), state, reads=task)
    state = _iterate(task, state, slots)
    status = state.progress.status
    leaves = (status != ITERATING) & (status != PENDING) if may_match else status != ITERATING
    return state, leaves, _read_out(task, state, outputs)


def empty_state(outputs: Outputs, task: Task) -> State:
    """Zeros of the right shapes."""
    edges = map_arrays(lambda x: jnp.zeros(x.shape, x.dtype), task.problem.edges)
    batch = task.sweeps_spent.shape
    reals = jnp.zeros(batch, edges.pairs.dtype)
    integers = jnp.zeros(batch, jnp.int32)
    rows, cols = (jnp.zeros((size, *batch), reals.dtype) for size in layout_of(task.problem).shape)
    labels = rows.astype(jnp.int32), cols.astype(jnp.int32)
    preconditioned = Preconditioned(edges, (rows, cols), reals, labels, reals, labels[ROWS]).only(outputs)

    is_huge = task.problem.pattern is None and not batch and edges.pairs.size > _MAX_ACCELERATED_ENTRIES
    iterate = Iterate(edges.pairs, cols, None if is_huge else AndersonHistory(edges.pairs, edges.pairs))
    has_trials = reals.dtype == jnp.float64 and task.problem.pattern is None and not is_huge
    trial = first_trial(iterate, integers) if has_trials else None
    return State(preconditioned, Progress(iterate, integers, integers, reals, integers, trial), integers > 0)


def _initialise(outputs: Outputs, task: Task, is_occupied: Array, old: State) -> State:
    """`old` gives only shapes, and what is not read before it is written."""
    layout = layout_of(task.problem)
    preconditioned = precondition_by_maxima(layout, task.problem.marked_logits()).only(outputs)
    iterate = _first_iterate(layout, task, preconditioned.shifts[COLS], old.progress.iterate)

    is_valid = preconditioned.offset < jnp.inf
    is_cold = task.config.temperature is not None and task.config.temperature != 1
    waits = outputs.mode or needs_matching(layout, preconditioned) | is_cold
    status = jnp.where(waits, PENDING, ITERATING).astype(jnp.int32)
    status = jnp.where(is_occupied & is_valid, status, INVALID)
    age = jnp.full_like(status, 0 if task.config.init is None else -1)
    trial = old.progress.trial and first_trial(iterate, age)
    progress = Progress(iterate, age, task.sweeps_spent, old.progress.residual, status, trial)
    return State(preconditioned, progress, jnp.zeros_like(is_occupied))


def _first_iterate(layout: Layout, task: Task, cold_shift: Array, old: Iterate) -> Iterate:
    """From the caller's messages, or else from where the fast path ended, or else with all messages 1."""
    messages = jnp.zeros_like(old.messages)
    if task.config.init is not None:
        init = jnp.where(jnp.abs(task.config.init) < 1e30, task.config.init, 0)
        col_shift = jnp.round(line_max(layout, -init, None, COLS))
        messages = jnp.minimum(init + layout.broadcast(col_shift, COLS), _MAX_LOG_MESSAGE)
    elif task.col_normaliser is not None:
        logs = jnp.log(task.col_normaliser)
        col_shift = jnp.where(jnp.abs(logs) < 60, jnp.round(logs), jnp.inf)  # beyond that, it was held at its limit
        messages += layout.broadcast(jnp.round(logs) - logs, COLS)
    else:
        return Iterate(messages, jnp.zeros_like(cold_shift), old.history)
    return _warm_or_cold(Iterate(messages, col_shift - cold_shift, old.history), True)


def _warm_or_cold(iterate: Iterate, is_promising: Array | bool) -> Iterate:
    keep = is_promising & (jnp.abs(iterate.col_shift) < _MAX_WARM_SHIFT).all(0)
    return Iterate(jnp.where(keep, iterate.messages, 0), jnp.where(keep, iterate.col_shift, 0), iterate.history)


def _match(outputs: Outputs, task: Task, state: State) -> State:
    """Precondition the waiting matrices anew, by their maximum-weight matchings."""
    layout, last = layout_of(task.problem), state.progress
    waits = last.status == PENDING
    temperature = task.config.temperature
    best = match_tile(layout, task.problem.marked_logits(), waits, is_relative=temperature is not None)
    if temperature is not None:
        best = best._replace(logits=map_arrays(lambda x: divide(x, jnp.asarray(temperature)), best.snapped_logits()))
    preconditioned = precondition_by_matching(layout, best, keep_negligible=outputs.rescaled).only(outputs)

    # Messages that the caller gave, or that were near their end, are carried over to the new shifts.
    moved = jnp.clip(state.preconditioned.shifts[COLS] - preconditioned.shifts[COLS], -1e30, 1e30)
    messages = last.iterate.messages + layout.broadcast(jnp.round(moved) - moved, COLS)
    carried = Iterate(messages, last.iterate.col_shift + jnp.round(moved), last.iterate.history)
    iterate = _warm_or_cold(carried, is_promising=(last.age < 0) | (last.sweeps >= _PATIENCE))

    status = jnp.where(preconditioned.offset > -jnp.inf, ITERATING, NO_MATCHING).astype(jnp.int32)
    trial = last.trial and first_trial(iterate, last.age)
    progress = last._replace(iterate=iterate, age=jnp.minimum(last.age, 0), status=status, trial=trial)
    return select_active(waits, State(preconditioned, progress, waits), state)


class _Constants(NamedTuple):
    """What the outer iterations read, and do not change."""

    problem: Problem  # with the preconditioned logits as its edges
    config: Config
    is_matched: Array  # (batch,)


def _iterate(task: Task, state: State, slots: Slots) -> State:
    problem = task.problem.with_edges(state.preconditioned.logits)
    constants = _Constants(problem, dataclasses.replace(task.config, init=None), state.is_matched)
    progress = iterate_while_busy(_outer_iteration, _is_iterating, constants, state.progress, slots.has_queue)
    return state._replace(progress=progress)


def _is_iterating(progress: Progress) -> Array:
    return progress.status == ITERATING


def _outer_iteration(constants: _Constants, last: Progress) -> Progress:
    problem, config, is_matched = constants
    layout = layout_of(problem)
    most = jnp.where(last.age < 0, 1, SWEEPS_PER_ITERATION)  # one sweep tests a warm start
    count = jnp.clip(config.max_iter - last.sweeps, 1, most)

    graph, terms, _ = absorb(layout, problem.edges, last.iterate, problem.fraction)
    rows, cols = run_sweeps(graph, terms, config.damping, count, last.age)
    residual = residuals.residual(graph, rows, cols)
    sweeps = last.sweeps + count
    has_matching = problem.pattern is not None or problem.counts is not None  # `needs_matching` has seen to that
    state = stopping.SweepState(graph, rows, cols, residual, sweeps)
    status = stopping.status_after(state, config, has_matching)
    stops = status != ITERATING
    trial, age = last.trial, last.age + 1
    has_jumped = trial is not None and trial.has_jumped(last.age)
    iterate = next_iterate(graph, rows, cols, last.iterate, last.age, stops, has_jumped)

    has_stalled = _has_stalled(layout, residual, sweeps) & ~is_matched & ~stops
    if trial is not None:
        has_stalled &= ~trial.is_under_way(last.age)
        goes_on = _is_iterating(last) & ~stops & ~has_stalled
        trial, iterate, undone = run_trial(trial, state, iterate, last.age, goes_on, config.max_iter)
        age, sweeps = age - undone, sweeps - undone * SWEEPS_PER_ITERATION
    status = jnp.where(has_stalled, PENDING, status)
    # A matrix that is not iterating never reads its history again, which spares selecting that.
    unchanged = last._replace(iterate=last.iterate._replace(history=iterate.history))
    return select_active(_is_iterating(last), Progress(iterate, age, sweeps, residual, status, trial), unchanged)


def _has_stalled(layout: Layout, residual: Array, sweeps: Array) -> Array:
    patience = jnp.where(residual > _LARGE_RESIDUAL, _PATIENCE_IF_LARGE, _PATIENCE)
    return sweeps >= patience + min(layout.shape) // 4


def _read_out(task: Task, state: State, outputs: Outputs) -> FixedPoint:
    """Repeat the last sweep, and undo the shifts."""
    layout, problem, progress = layout_of(task.problem), state.preconditioned, state.progress
    graph, terms, row_shift = absorb(layout, problem.logits, progress.iterate, task.problem.fraction)
    col_shift = progress.iterate.col_shift
    rows, cols = sweep(graph, terms)
    if outputs.rescaled:
        value = row_shift.sum(0) + layout.all_lines(col_shift, COLS).sum(0)
    else:
        value = free_energy.value(graph, rows, cols, problem.logits, row_shift, col_shift)
    if task.config.temperature is not None:
        value *= task.config.temperature

    # Without a matching the value is -inf, and all else 0. For invalid input all is NaN.
    exists = jnp.isfinite(problem.offset)
    zero_or_nan = nan_unless(problem.offset < jnp.inf, value.dtype)

    def if_exists(tree: Tree) -> Tree:
        return map_arrays(lambda x: jnp.where(exists, x, zero_or_nan), tree)

    point = FixedPoint(
        value=jnp.where(exists, problem.offset + value, zero_or_nan - jnp.inf),
        status=progress.status,
        iterations=jnp.minimum(progress.sweeps, task.config.max_iter),
        residual=if_exists(progress.residual),
        mode=problem.mode,
    )
    if outputs.beliefs:
        point = point._replace(beliefs=if_exists(free_energy.all_beliefs(graph, rows, cols)))
    if outputs.weight_gradient:
        gradient = restore_gradient(
            layout, free_energy.weight_gradient(graph, rows, cols), problem, row_shift, col_shift
        )
        point = point._replace(weight_gradient=if_exists(gradient))
    if outputs.messages:
        messages = free_energy.log_messages(graph, cols) - layout.broadcast(col_shift + problem.shifts[COLS], COLS)
        point = point._replace(messages=if_exists(messages))
    if outputs.rescaled:
        logits = less_integer_shifts(layout, problem.logits, row_shift, col_shift)
        rescaled = Rescaled(logits, free_energy.log_messages(graph, cols), (rows.normaliser, cols.normaliser))
        point = point._replace(rescaled=if_exists(rescaled))
    if outputs.shifted_value:
        shifts = (jnp.where(exists, x, 0) for x in problem.shifts)
        remainder = jnp.where(exists, present(problem.remainder) + value, point.value)
        point = point._replace(shifted_value=ShiftedValue(remainder, *shifts))
    return point
