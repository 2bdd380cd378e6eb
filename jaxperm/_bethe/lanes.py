"""The life of a matrix in a lane: it is loaded, plays rounds, gets its structure if it needs it, and is read out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._batching.loops import is_share, only_if, select, while_loop
from jaxperm._bethe import energy, frames, rounds
from jaxperm._bethe.energy import FixedPoint
from jaxperm._bethe.frames import Frame
from jaxperm._bethe.rounds import SWEEPS_PER_ROUND, Round, Start, Trail
from jaxperm._bethe.sweep import Graph, Settings
from jaxperm._input.problem import COLS, Problem, nan_unless
from jaxperm._structure.layouts import Layout, layout_of, line_max
from jaxperm._structure.sums import at_most, largest, stored, where

# Rounds have stalled if lines still fight over partners after this many sweeps and one more for every four lines,
# or if they have not converged after the last number. Chosen on `sorting` and `snapshots`, which should not stall.
_FIGHTING_RESIDUAL, _PATIENCE, _LAST_PATIENCE = 0.1, 192, 1536
# Loading and reading out cost about a round, and the structure several, for one lane as for all. They wait until
# these shares of the lanes are ready. Chosen on `trained`, `clouds` and `planted` at n = 20.
_SHARE_TO_REFILL, _SHARE_TO_RESTRUCTURE = 0.3, 0.5
# A start whose scales are this far from the cold ones belongs to another matrix.
_MAX_WARM_NATS = 2e3
_MAX_MESSAGE = 40.0  # above its column's least, in nats. The floor under 1 − B allows 16 in float32 and 36 in float64.
# Extrapolation holds two more copies of a matrix, which beyond this many entries would break the memory limit.
_MAX_EXTRAPOLATED_ENTRIES = 2**24

_PLAYING, _WAITING, _FINISHED = 0, 1, 2  # a lane waits for its structure


class Item(NamedTuple):
    problem: Problem
    settings: Settings
    spent: Array  # the sweeps of the first round
    col_total: Array | None  # where they ended


class Lane(NamedTuple):
    frame: Frame
    start: Start  # of the next round; of the last one for a lane that has finished, which replays it to the same end
    age: Array  # full rounds since the messages were set; -1 while a warm start has yet to be tested
    sweeps: Array  # before `start`
    status: Array
    is_structured: Array


def _layout(item: Item) -> Layout:
    return layout_of(item.problem.edges.pairs, item.problem.pattern)


def blank(item: Item) -> Lane:
    edges, lanes = item.problem.edges, item.spent.shape
    zeros, counts = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (edges, item.spent))
    lines: Any = tuple(jnp.zeros((size, *lanes), edges.pairs.dtype) for size in _layout(item).shape)
    frame = Frame(zeros, lines, jnp.zeros(lanes, edges.pairs.dtype), jax.tree.map(lambda x: x.astype(jnp.int32), lines))
    is_huge = item.problem.pattern is None and not lanes and edges.pairs.size > _MAX_EXTRAPOLATED_ENTRIES
    start = Start(zeros.pairs, lines[COLS], None if is_huge else Trail(zeros.pairs, zeros.pairs))
    return Lane(frame, start, counts, counts, counts, counts > 0)


def advance(
    item: Item, lane: Lane, fresh: Array, occupied: Array, wanted: frozenset[str]
) -> tuple[Lane, Array, FixedPoint]:
    """Play until enough lanes have stopped. Gives the lanes, which of them have finished, and their results."""
    layout, load = _layout(item), functools.partial(_load, item)
    lane = select(fresh, load(lane), lane) if fresh.ndim else only_if(fresh, load, lane, reads=item)
    waits = occupied & (lane.status == _WAITING)
    lane = only_if(
        is_share(waits, occupied, _SHARE_TO_RESTRUCTURE),
        lambda lane: _restructure(item, lane, waits, keep_negligible="balanced" in wanted),
        lane,
        reads=item,
    )
    playing = occupied & (lane.status == _PLAYING)

    def play(state: tuple[Lane, Round]) -> tuple[Lane, Round]:
        return _play(item, state[0])

    def goes_on(state: tuple[Lane, Round]) -> Array:
        return ~is_share(playing & (state[0].status != _PLAYING), playing, _SHARE_TO_REFILL)

    lane, last = while_loop(goes_on, play, (lane, _blank_round(layout, lane)), reads=item)
    return lane, lane.status == _FINISHED, _read_out(layout, item, lane, last, wanted)


@jax.jit  # so that programs with one shape of tile trace it once, as they do the other long steps
def _load(item: Item, lane: Lane) -> Lane:
    layout = _layout(item)
    frame, init = frames.by_maxima(layout, item.problem.marked_logits()), item.settings.init
    messages, col_shift = jnp.zeros_like(lane.start.messages), frame.shifts[COLS]
    if init is not None:
        init = where(jnp.abs(init) < 1e30, init, 0)
        col_shift = jnp.round(line_max(layout, -init, None, COLS))
        messages = at_most(init + layout.spread(col_shift, COLS), _MAX_MESSAGE)
    elif item.col_total is not None:
        logs = jnp.log(item.col_total)
        col_shift = where(jnp.abs(logs) < 60, jnp.round(logs), jnp.inf)
        messages += layout.spread(stored(jnp.round(logs) - logs), COLS)
    start = _start_from(lane.start._replace(messages=messages, col_shift=col_shift - frame.shifts[COLS]), True)
    status = (frames.needs_structure(layout, frame) & (frame.offset < jnp.inf)).astype(jnp.int32) * _WAITING
    age = jnp.full_like(status, 0 if init is None else -1)
    return Lane(frame, start, age, item.spent, status, jnp.zeros_like(lane.is_structured))


def _start_from(start: Start, is_promising: Any) -> Start:
    keep = is_promising & (largest(jnp.abs(start.col_shift)) < _MAX_WARM_NATS)
    return Start(where(keep, start.messages, 0), where(keep, start.col_shift, 0), start.trail)


@functools.partial(jax.jit, static_argnames="keep_negligible")
def _restructure(item: Item, lane: Lane, waits: Array, keep_negligible: bool) -> Lane:
    layout = _layout(item)
    frame = frames.by_structure(layout, item.problem.marked_logits(), waits, keep_negligible)
    # Messages that the caller gave, or that were near their end, are carried over.
    moved = jnp.clip(lane.frame.shifts[COLS] - frame.shifts[COLS], -1e30, 1e30)
    messages = lane.start.messages + layout.spread(stored(jnp.round(moved) - moved), COLS)
    start = Start(messages, lane.start.col_shift + jnp.round(moved), lane.start.trail)
    start = _start_from(start, (lane.age < 0) | (lane.sweeps >= _LAST_PATIENCE))
    new = Lane(frame, start, at_most(lane.age, 0), lane.sweeps, jnp.full_like(lane.status, _PLAYING), waits)
    return select(waits, new, lane)


def _blank_round(layout: Layout, lane: Lane) -> Round:
    zeros = jax.tree.map(jnp.zeros_like, lane.frame.logits)
    run = energy.blank_run(Graph(layout, zeros, None), zeros.pairs, sharp=True)
    return Round(zeros, run.rows.total, run._replace(cols=run.cols._replace(terms=zeros.pairs)))


def _next_sweeps(item: Item, lane: Lane) -> Array:
    return jnp.clip(item.settings.max_iter - lane.sweeps, 1, jnp.where(lane.age < 0, 1, SWEEPS_PER_ROUND))


@jax.jit
def _play(item: Item, lane: Lane) -> tuple[Lane, Round]:
    layout = _layout(item)
    settings, fraction, count = item.settings, item.problem.fraction, _next_sweeps(item, lane)
    played = rounds.play(layout, lane.frame.logits, lane.start, fraction, settings.damping, count)
    start = rounds.next_start(Graph(layout, played.weights, fraction), played.run.cols, lane.start, lane.age > 0)

    sweeps, residual = lane.sweeps + count, played.run.residual
    finishes = (residual <= settings.tol) | (sweeps >= settings.max_iter) | ~jnp.isfinite(lane.frame.offset)
    patience = jnp.where(residual > _FIGHTING_RESIDUAL, _PATIENCE, _LAST_PATIENCE) + min(layout.shape) // 4
    status = jnp.where(finishes, _FINISHED, jnp.where((sweeps >= patience) & ~lane.is_structured, _WAITING, _PLAYING))
    status = where(lane.status == _PLAYING, status.astype(jnp.int32), lane.status)
    moves = (lane.status == _PLAYING) & ~finishes
    messages, col_shift, age, sweeps = select(
        moves, (*start[:2], lane.age + 1, sweeps), (*lane.start[:2], lane.age, lane.sweeps)
    )
    return lane._replace(start=Start(messages, col_shift, start.trail), age=age, sweeps=sweeps, status=status), played


def _read_out(layout: Layout, item: Item, lane: Lane, last: Round, wanted: frozenset[str]) -> FixedPoint:
    graph, run, frame = Graph(layout, last.weights, item.problem.fraction), last.run, lane.frame
    shifts = last.row_shift, lane.start.col_shift
    value = energy.value(graph, run, energy.log_complements(graph, run.rows), *shifts)
    arrays: dict[str, Any] = {}
    if "beliefs" in wanted:
        arrays["beliefs"] = energy.all_beliefs(graph, run)
    if "slopes" in wanted:
        arrays["slopes"] = frames.restore_slopes(layout, energy.slopes(graph, run), frame, *shifts)
    if "messages" in wanted:
        arrays["messages"] = energy.messages(graph, run) - layout.spread(shifts[COLS] + frame.shifts[COLS], COLS)
    if "balanced" in wanted:
        offset = frame.offset + jnp.concatenate(shifts).sum(0)
        arrays["balanced"] = rounds.rescaled(layout, frame.logits, *shifts), energy.messages(graph, run), offset

    exists, valid = jnp.isfinite(frame.offset), frame.offset < jnp.inf
    failure = nan_unless(valid, value.dtype)
    residual, arrays = jax.tree.map(lambda x: where(exists, x, failure), (run.residual, arrays))
    return FixedPoint(
        where(exists, frame.offset + value, failure - jnp.inf),
        where(exists, run.residual <= item.settings.tol, valid),
        at_most(lane.sweeps + where(exists, _next_sweeps(item, lane), 0), item.settings.max_iter),
        residual,
        **arrays,
    )
