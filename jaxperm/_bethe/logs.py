"""The logarithms of the beliefs, also of those that float32 cannot hold.

The rounds put a floor under the complement of a belief near 1. Sweeps in the log domain go on from their messages
without it, until the logarithms have settled too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import select, while_loop
from jaxperm._batching.stacks import in_lanes, over_items
from jaxperm._bethe.derivatives import fixed_point
from jaxperm._bethe.energy import FixedPoint
from jaxperm._bethe.sweep import find_total, unmatched_power
from jaxperm._input.options import Options
from jaxperm._input.problem import COLS, ROWS, SIDES, Edges, Problem, nan_unless, per_matrix
from jaxperm._structure.layouts import DOMINANT, Layout, layout_of, line_max
from jaxperm._transforms.derivatives import dense_tangent, with_derivative
from jaxperm._transforms.programs import compiled, compiled_pass
from jaxperm._transforms.settings import with_default_settings

# Below a fraction of 1 the logarithms settle within a few dozen sweeps. At 1, those of a hard assignment on a cycle
# never do: they fall for ever. Sweeps count against these limits once they have crossed every tree.
_MAX_SWEEPS, _MAX_BETHE_SWEEPS = 32, 3
_SETTLED = 10.0  # the change in a sweep, relative to 1 or to the logarithm, in units of `tol`
_LOWEST_COMPLEMENT = -1e30


class _Task(NamedTuple):
    problem: Problem  # in logits, balanced
    tol: Array


def log_beliefs(problem: Problem, options: Options) -> tuple[Edges, Array]:
    """For a problem in logits. Also which matrices converged."""
    point = fixed_point(problem, options, "balanced")
    return _from_balanced(problem, point, options.tol), point.converged


@compiled_pass
def _from_balanced(problem: Problem, point: FixedPoint, tol: Any) -> Edges:
    logits, messages, _ = point.balanced
    exists = jnp.isfinite(point.value)
    logits, messages = jax.tree.map(lambda x: jnp.where(per_matrix(exists, x), x, 0), (logits, messages))
    task = _Task(problem.with_edges(logits), jnp.broadcast_to(tol, problem.batch_shape))
    logs = over_items(beliefs_and_duals, len(problem.batch_shape))(task.problem, _settled(None, task, messages))[0]
    failure = nan_unless(~jnp.isnan(point.value), point.value.dtype) - jnp.inf
    return jax.tree.map(lambda x: jnp.where(per_matrix(exists, x), x, per_matrix(failure, x)), logs)


def _finite(logs: Array) -> Array:
    """For `x + logs` and `x * logs`, whose derivatives would be NaN at -inf."""
    return jnp.where(logs > -jnp.inf, logs, 0)


def _normalise(layout: Layout, tile: Problem, terms: Array, side: int) -> tuple[Array, Array, Array | None]:
    """From the log-terms that a side heard: its log-beliefs, its log-totals, and its unmatched log-beliefs."""
    unmatched = tile.edges.unmatched(side)
    top = line_max(layout, *lax.stop_gradient((terms, unmatched)), side)
    terms, unmatched = terms - layout.spread(top, side), None if unmatched is None else unmatched - top
    total = find_total(
        layout.sum(jnp.exp(terms), side), None if unmatched is None else jnp.exp(unmatched), tile.fraction
    )
    total = jnp.log(total)
    if unmatched is not None:
        unmatched = jnp.where(
            unmatched > -jnp.inf, unmatched_power(tile.fraction) * _finite(unmatched - total), -jnp.inf
        )
    return terms - layout.spread(total, side), top + total, unmatched


def _send(layout: Layout, tile: Problem, messages: Array, side: int, floor: float = _LOWEST_COMPLEMENT) -> Array:
    """A side's log-messages, given the other's. `floor` is the least log(1 − B)."""
    logs, total, unmatched = _normalise(layout, tile, tile.edges.pairs + messages, side)
    is_dominant = logs > jnp.log(DOMINANT)
    small = jnp.where(is_dominant, -jnp.inf, logs)
    top = line_max(layout, *lax.stop_gradient((small, unmatched)), side)
    rest = layout.sum(jnp.exp(small - layout.spread(top, side)), side)
    rest += 0 if unmatched is None else jnp.exp(unmatched - top)
    # A forced pair has no rest. Its row and column hold nothing else, so its message does not matter.
    rest = jnp.maximum(top + jnp.log(jnp.where(rest > 0, rest, 1)), floor)
    complements = jnp.where(is_dominant, layout.spread(rest, side), jnp.log1p(-jnp.exp(small)))
    return -layout.spread(total, side) - (complements if tile.fraction is None else tile.fraction * complements)


def _sweep(tile: Problem, messages: Array) -> Array:
    layout = layout_of(tile)
    return _send(layout, tile, _send(layout, tile, messages, ROWS), COLS)


def beliefs_and_duals(
    tile: Problem, messages: Array, floor: float = _LOWEST_COMPLEMENT
) -> tuple[Edges, tuple[Array, Array]]:
    """The log-beliefs, and the log-totals of the rows and the columns."""
    layout = layout_of(tile)
    _, by_row, rows = _normalise(layout, tile, tile.edges.pairs + messages, ROWS)
    pairs, by_col, cols = _normalise(layout, tile, tile.edges.pairs + _send(layout, tile, messages, ROWS, floor), COLS)
    return Edges(jnp.where(tile.edges.pairs > -jnp.inf, pairs, -jnp.inf), rows, cols), (by_row, by_col)


def _iterate(task: _Task, step: Callable[[Array], Array], start: Array, scale: Callable[[Array], Array]) -> Array:
    """Repeat a step on a tile until no message of an allowed pair moves by much of its `scale`."""
    pairs, fraction = task.problem.edges.pairs, task.problem.fraction
    layout = layout_of(task.problem)
    most = _MAX_BETHE_SWEEPS if fraction is None else jnp.where(fraction < 1, _MAX_SWEEPS, _MAX_BETHE_SWEEPS)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        old, core, count, active = state
        new, inner = step(old), _without_leaves(layout, core)
        count += layout.largest(core - inner) == 0
        excess = jnp.where(pairs > -jnp.inf, jnp.abs(new - old) - _SETTLED * task.tol * scale(new), 0)
        return select(active, new, old), inner, count, active & (layout.largest(excess) > 0) & (count < most)

    allowed = (pairs > -jnp.inf).astype(pairs.dtype)
    first: tuple[Array, ...] = start, allowed, jnp.zeros_like(task.tol, jnp.int32), jnp.ones_like(task.tol, bool)
    return while_loop(lambda state: state[3], advance, first, reads=(task, start))[0]


def _without_leaves(layout: Layout, pairs: Array) -> Array:
    """Of pairs marked 1, those that are not the last of a line. A tree lasts as long as sweeps need to cross it."""
    rows, cols = (layout.spread(layout.sum(pairs, side) > 1, side) for side in SIDES)
    return jnp.where(rows & cols, pairs, 0)


@functools.partial(compiled, static_argnums=0)
def _settle(_: None, task: _Task, messages: Array) -> Array:
    def settle(tile: tuple[_Task, Array]) -> Array:
        task, messages = tile
        step = functools.partial(_sweep, task.problem)
        return _iterate(task, step, messages, lambda new: jnp.maximum(jnp.abs(new - messages), 1))

    return in_lanes(settle, (task, messages), task.tol.ndim, task.problem.pair_shape)


def _settled_jvp(_: None, primals: tuple[_Task, Array], tangents: tuple[_Task, Array]) -> tuple[Array, Array]:
    """The tangent of the rounds' messages is a guess, which linearised sweeps correct in the same way."""
    task, messages = primals[0], _settled(None, *primals)
    problem, ndim = task.problem, task.tol.ndim
    direction, guess = dense_tangent((tangents[0].problem, tangents[1]), (problem, primals[1]))
    sweep = over_items(_sweep, ndim)

    @with_default_settings
    def matvec(vector: Array) -> Array:
        return vector - jax.jvp(functools.partial(sweep, problem), (messages,), (vector,))[1]

    @with_default_settings
    def solve(transposed: bool, _: Any, vector: Array) -> Array:
        def solve_tile(tile: tuple[_Task, Array, Array]) -> Array:
            task, messages, vector = tile
            step = functools.partial(_sweep, task.problem)
            linear = jax.vjp(step, messages)[1] if transposed else jax.linearize(step, messages)[1]
            size = layout_of(task.problem).largest(jnp.abs(vector))
            return _iterate(task, lambda x: vector + jax.tree.leaves(linear(x))[0], vector, lambda _: size)

        return in_lanes(solve_tile, (task, messages, vector), ndim, problem.pair_shape)

    error = jax.jvp(sweep, (problem, messages), (direction, guess))[1] - guess
    solvers = functools.partial(solve, False), functools.partial(solve, True)
    return messages, guess + lax.custom_linear_solve(matvec, error, *solvers)


_settled = with_derivative(_settle, _settled_jvp)
