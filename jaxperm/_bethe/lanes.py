"""The life of a matrix in a lane: it is loaded, plays rounds, gets its structure if it needs it, and is read out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._batching.loops import count_of, only_if, select
from jaxperm._batching.pool import keep_busy
from jaxperm._bethe import energy, frames, rounds
from jaxperm._bethe.energy import PENDING, FixedPoint, Settings
from jaxperm._bethe.frames import Frame
from jaxperm._bethe.rounds import SWEEPS_PER_ROUND, Start, Trail
from jaxperm._bethe.sweep import sweep
from jaxperm._input.problem import COLS, Problem, nan_unless
from jaxperm._structure.assignment import find_heaviest
from jaxperm._structure.layouts import layout_of, line_max

# Rounds have stalled if lines still fight over partners after this many sweeps and one more for every four lines,
# or if they have not converged after the last number. Chosen on `sorting` and `snapshots`, which should not stall.
_FIGHTING_RESIDUAL, _PATIENCE, _LAST_PATIENCE = 0.1, 192, 1536
# The structure costs several rounds, for one lane as for all, so it waits for this share of them. Chosen on `planted`.
_SHARE_TO_RESTRUCTURE = 0.5
# A start whose scales are this far from the cold ones belongs to another matrix.
_MAX_WARM_NATS = 2e3
_MAX_MESSAGE = 40.0  # above its column's least, in nats. The floor under 1 − B allows 16 in float32 and 36 in float64.
# Extrapolation holds two more copies of a matrix, which beyond this many entries would break the memory limit.
_MAX_EXTRAPOLATED_ENTRIES = 2**24

_FINISHED, _PLAYING, _WAITING = 0, 1, 2  # a lane waits for its structure


class Item(NamedTuple):
    problem: Problem
    settings: Settings
    spent: Array  # the sweeps of the first round
    col_total: Array | None  # where they ended


class Progress(NamedTuple):
    """What a round changes. The verdict on a lane is kept, since a GPU need not sum to the same bits twice."""

    start: Start  # of the next round; for a lane that has finished, of its last sweep
    age: Array  # full rounds since the messages were set; -1 while a warm start has yet to be tested
    sweeps: Array
    residual: Array
    status: Array


class Lane(NamedTuple):
    frame: Frame
    progress: Progress
    is_structured: Array


def blank(item: Item) -> Lane:
    edges, lanes = item.problem.edges, item.spent.shape
    zeros, counts, real = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (edges, item.spent, item.settings.tol))
    lines: Any = tuple(jnp.zeros((size, *lanes), real.dtype) for size in layout_of(item.problem).shape)
    frame = Frame(zeros, lines, real, real, jax.tree.map(lambda x: x.astype(jnp.int32), lines))
    is_huge = item.problem.pattern is None and not lanes and edges.pairs.size > _MAX_EXTRAPOLATED_ENTRIES
    start = Start(zeros.pairs, lines[COLS], None if is_huge else Trail(zeros.pairs, zeros.pairs))
    return Lane(frame, Progress(start, counts, counts, real, counts), counts > 0)


def advance(
    wanted: frozenset[str], structure: bool, item: Item, lane: Lane, fresh: Array, occupied: Array, has_queue: Array
) -> tuple[Lane, Array, FixedPoint]:
    """Play until enough lanes have stopped. Gives the lanes, which of them leave, and their results.

    Without `structure`, a matrix that needs it leaves too, still pending.
    """
    load = functools.partial(_load, item, occupied)
    lane = select(fresh, load(lane), lane) if fresh.ndim else only_if(fresh, load, lane, reads=item)
    if structure:
        waits = lane.progress.status == _WAITING
        is_time = count_of(waits) > has_queue * _SHARE_TO_RESTRUCTURE * count_of(occupied)
        lane = only_if(is_time, functools.partial(_restructure, "balanced" in wanted, item), lane, reads=item)
    fixed = item.problem.with_edges(lane.frame.logits), item.settings._replace(init=None), lane.is_structured
    lane = lane._replace(progress=keep_busy(_play, lambda x: x.status == _PLAYING, fixed, lane.progress, has_queue))
    finished, waits = (lane.progress.status == status for status in (_FINISHED, _WAITING))
    return lane, finished if structure else finished | waits, _read_out(item, lane, wanted)


def _load(item: Item, occupied: Array, lane: Lane) -> Lane:
    layout, init, start = layout_of(item.problem), item.settings.init, lane.progress.start
    frame = frames.by_maxima(layout, item.problem.marked_logits())
    messages, col_shift = jnp.zeros_like(start.messages), frame.shifts[COLS]
    if init is not None:
        init = jnp.where(jnp.abs(init) < 1e30, init, 0)
        col_shift = jnp.round(line_max(layout, -init, None, COLS))
        messages = jnp.minimum(init + layout.spread(col_shift, COLS), _MAX_MESSAGE)
    elif item.col_total is not None:
        logs = jnp.log(item.col_total)
        col_shift = jnp.where(jnp.abs(logs) < 60, jnp.round(logs), jnp.inf)
        messages += layout.spread(jnp.round(logs) - logs, COLS)
    start = _start_from(Start(messages, col_shift - frame.shifts[COLS], start.trail), True)
    status = jnp.where(frames.needs_structure(layout, frame), _WAITING, _PLAYING).astype(jnp.int32)
    status = jnp.where(occupied & (frame.offset < jnp.inf), status, _FINISHED)
    age = jnp.full_like(status, 0 if init is None else -1)
    return Lane(frame, Progress(start, age, item.spent, lane.progress.residual, status), jnp.zeros_like(occupied))


def _start_from(start: Start, is_promising: Any) -> Start:
    keep = is_promising & (jnp.abs(start.col_shift) < _MAX_WARM_NATS).all(0)
    return Start(jnp.where(keep, start.messages, 0), jnp.where(keep, start.col_shift, 0), start.trail)


def _restructure(keep_negligible: bool, item: Item, lane: Lane) -> Lane:
    layout, (start, age, sweeps, residual, status) = layout_of(item.problem), lane.progress
    waits = status == _WAITING
    frame = frames.by_structure(layout, find_heaviest(layout, item.problem.marked_logits(), waits), keep_negligible)
    # Messages that the caller gave, or that were near their end, are carried over.
    moved = jnp.clip(lane.frame.shifts[COLS] - frame.shifts[COLS], -1e30, 1e30)
    messages = start.messages + layout.spread(jnp.round(moved) - moved, COLS)
    start = Start(messages, start.col_shift + jnp.round(moved), start.trail)
    start = _start_from(start, (age < 0) | (sweeps >= _LAST_PATIENCE))
    status = jnp.where(frame.offset > -jnp.inf, _PLAYING, _FINISHED).astype(jnp.int32)
    return select(waits, Lane(frame, Progress(start, jnp.minimum(age, 0), sweeps, residual, status), waits), lane)


def _play(fixed: tuple[Problem, Settings, Array], last: Progress) -> Progress:
    problem, settings, is_structured = fixed
    layout = layout_of(problem)
    count = jnp.clip(settings.max_iter - last.sweeps, 1, jnp.where(last.age < 0, 1, SWEEPS_PER_ROUND))
    graph, terms, _ = rounds.set_up(layout, problem.edges, last.start, problem.fraction)
    rows, cols, residual = rounds.play(graph, terms, settings.damping, count)

    sweeps = last.sweeps + count
    finishes = (residual <= settings.tol) | (sweeps >= settings.max_iter)
    patience = jnp.where(residual > _FIGHTING_RESIDUAL, _PATIENCE, _LAST_PATIENCE) + min(layout.shape) // 4
    status = jnp.where(finishes, _FINISHED, jnp.where((sweeps >= patience) & ~is_structured, _WAITING, _PLAYING))
    start = rounds.next_start(graph, rows, cols, last.start, last.age, finishes)
    new = Progress(start, last.age + 1, sweeps, residual, status.astype(jnp.int32))
    return select(last.status == _PLAYING, new, last._replace(start=last.start._replace(trail=start.trail)))


def _read_out(item: Item, lane: Lane, wanted: frozenset[str]) -> FixedPoint:
    layout, frame, (start, _, sweeps, residual, status) = layout_of(item.problem), lane.frame, lane.progress
    graph, terms, row_shift = rounds.set_up(layout, frame.logits, start, item.problem.fraction)
    (rows, cols), shifts = sweep(graph, terms), (row_shift, start.col_shift)
    exact_cols, col_shift = cols, start.col_shift
    if layout.counts is not None:
        exact_cols, col_shift = energy.with_exact_totals(graph, cols, col_shift, frame.logits.cols)
    value = energy.value(graph, rows, exact_cols, energy.log_complements(graph, rows), row_shift, col_shift)
    arrays: dict[str, Any] = {}
    if "beliefs" in wanted:
        arrays["beliefs"] = energy.all_beliefs(graph, rows, cols)
    if "slopes" in wanted:
        arrays["slopes"] = frames.restore_slopes(layout, energy.slopes(graph, rows, cols), frame, *shifts)
    if "messages" in wanted:
        arrays["messages"] = energy.messages(graph, cols) - layout.spread(start.col_shift + frame.shifts[COLS], COLS)
    if "balanced" in wanted:
        offset = frame.offset + row_shift.sum(0) + layout.all_lines(start.col_shift, COLS).sum(0)
        arrays["balanced"] = rounds.rescaled(layout, frame.logits, *shifts), energy.messages(graph, cols), offset

    exists, valid = jnp.isfinite(frame.offset), frame.offset < jnp.inf
    failure = nan_unless(valid, value.dtype)
    residual = jnp.where(status == _WAITING, PENDING, residual)
    residual, arrays = jax.tree.map(lambda x: jnp.where(exists, x, failure), (residual, arrays))
    if "reduced" in wanted:
        constants = (jnp.where(exists, shift, 0) for shift in frame.shifts)
        arrays["reduced"] = jnp.where(exists, frame.remainder + value, failure - jnp.inf), *constants
    value = jnp.where(exists, frame.offset + value, failure - jnp.inf)
    return FixedPoint(value, None, jnp.minimum(sweeps, item.settings.max_iter), residual, **arrays)
