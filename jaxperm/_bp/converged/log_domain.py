"""The logarithms of the beliefs, also of those that float32 cannot hold.

The solver puts a floor under the complement of a belief near 1. The sweeps of `log_messages.py` go on from its messages
without that floor, until the logarithms have settled too.

Their derivative solves the linearised fixed-point equation `(I − ∂sweep) d log v = ∂sweep/∂logits · d logits`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._bp.shared.log_messages import Floors, normalise, send
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.layouts import Layout, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, if_exists, per_matrix, present
from jaxperm._runtime.batching import in_tiles_batch_last, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.loops import select_active, while_loop
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

# Below a fraction of 1 the logarithms settle within a few dozen sweeps. At 1, those of a hard assignment on a cycle
# never do: they fall for ever. Sweeps count against these limits once they have crossed every tree.
_MAX_SWEEPS = 32
_MAX_BETHE_SWEEPS = 3
_SETTLED = 10.0  # the change in a sweep, relative to 1 or to the logarithm, in units of `tol`
_NO_FLOORS = Floors()


class _Task(NamedTuple):
    problem: Problem  # in logits, rescaled
    tol: Array  # (...,)


def log_beliefs(problem: Problem, config: Config) -> tuple[Edges, Array]:
    """For a problem in logits. Also the status."""
    point = converge(problem, config, Outputs(rescaled=True))
    return _settle_and_read_out(problem, point, config.tol), point.status


@compiled
def _settle_and_read_out(problem: Problem, point: FixedPoint, tol: AnyArray) -> Edges:
    exists = jnp.isfinite(point.value)
    logits, messages, *_ = map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, 0), present(point.rescaled))
    task = _Task(problem.with_edges(logits), jnp.broadcast_to(tol, problem.batch_shape))
    messages = _settled(None, task, messages)
    logs = over_items(_log_beliefs_after_sweep, len(problem.batch_shape))(task.problem, messages)
    return if_exists(point.value, logs, -jnp.inf)


def _sweep(tile: Problem, messages: Array) -> Array:
    for side in (ROWS, COLS):
        messages, _ = send(tile, messages, side, _NO_FLOORS)
    return messages


def _log_beliefs_after_sweep(tile: Problem, messages: Array) -> Edges:
    rows = normalise(tile, messages, ROWS)
    row_messages, _ = send(tile, messages, ROWS, _NO_FLOORS)
    cols = normalise(tile, row_messages, COLS)
    pairs = jnp.where(tile.edges.pairs > -jnp.inf, cols.pairs, -jnp.inf)
    return Edges(pairs, rows.unmatched, cols.unmatched)


class _Settling(NamedTuple):
    messages: Array  # (n, m, batch)
    core: Array  # (n, m, batch) 1 for the pairs left after as many rounds of leaf removal as there were sweeps
    sweeps: Array  # (batch,) since the core stopped shrinking
    is_active: Array  # (batch,)


def _iterate(task: _Task, step: Callable[[Array], Array], start: Array, scale: Callable[[Array], Array]) -> Array:
    """Repeat a step on a tile until no message of an allowed pair moves by much of its `scale`."""
    layout, fraction = layout_of(task.problem), task.problem.fraction
    is_allowed = task.problem.edges.pairs > -jnp.inf
    max_sweeps = _MAX_BETHE_SWEEPS if fraction is None else jnp.where(fraction < 1, _MAX_SWEEPS, _MAX_BETHE_SWEEPS)

    def advance(last: _Settling) -> _Settling:
        new = step(last.messages)
        core = _without_leaves(layout, last.core)
        sweeps = last.sweeps + (layout.largest(last.core - core) == 0)
        excess = jnp.abs(new - last.messages) - _SETTLED * task.tol * scale(new)
        is_moving = layout.largest(jnp.where(is_allowed, excess, 0)) > 0
        is_active = last.is_active & is_moving & (sweeps < max_sweeps)
        return _Settling(select_active(last.is_active, new, last.messages), core, sweeps, is_active)

    sweeps = jnp.zeros_like(task.tol, jnp.int32)
    first = _Settling(start, is_allowed.astype(start.dtype), sweeps, sweeps == 0)
    return while_loop(lambda state: state.is_active, advance, first, reads=(task, start)).messages


def _without_leaves(layout: Layout, pairs: Array) -> Array:
    """Of pairs marked 1, those that are not the last of a line. A tree lasts as long as sweeps need to cross it."""
    is_inner_row = layout.broadcast(layout.sum(pairs, ROWS) > 1, ROWS)
    is_inner_col = layout.broadcast(layout.sum(pairs, COLS) > 1, COLS)
    return jnp.where(is_inner_row & is_inner_col, pairs, 0)


@functools.partial(compiled, static_argnums=0)
def _settle(_: None, task: _Task, messages: Array) -> Array:
    def settle_tile(tile: tuple[_Task, Array]) -> Array:
        task, start = tile
        step = functools.partial(_sweep, task.problem)
        return _iterate(task, step, start, scale=lambda new: jnp.maximum(jnp.abs(new - start), 1))

    return in_tiles_batch_last(settle_tile, (task, messages), task.tol.ndim, task.problem.pair_shape)


def _settled_jvp(_: None, primals: tuple[_Task, Array], tangents: tuple[_Task, Array]) -> tuple[Array, Array]:
    """The tangent of the solver's messages is a guess, which linearised sweeps correct."""
    task, start = primals
    problem, ndim = task.problem, task.tol.ndim
    messages = _settled(None, task, start)
    d_problem, guess = dense_tangent((tangents[0].problem, tangents[1]), (problem, start))
    sweep = over_items(_sweep, ndim)

    @with_default_settings
    def matvec(vector: Array) -> Array:
        _, image = jax.jvp(functools.partial(sweep, problem), (messages,), (vector,))
        return jnp.subtract(vector, image)

    @with_default_settings
    def solve(is_transposed: bool, _: object, vector: Array) -> Array:
        solve_tile = functools.partial(_neumann_series, is_transposed)
        return in_tiles_batch_last(solve_tile, (task, messages, vector), ndim, problem.pair_shape)

    _, swept_guess = jax.jvp(sweep, (problem, messages), (d_problem, guess))
    solvers = functools.partial(solve, False), functools.partial(solve, True)
    return messages, guess + lax.custom_linear_solve(matvec, swept_guess - guess, *solvers)


def _neumann_series(is_transposed: bool, tile: tuple[_Task, Array, Array]) -> Array:
    """Solve `x = vector + J x`, with J the Jacobian of a sweep at the messages, or its transpose."""
    task, messages, vector = tile
    sweep = functools.partial(_sweep, task.problem)
    _, jacobian = jax.vjp(sweep, messages) if is_transposed else jax.linearize(sweep, messages)
    size = layout_of(task.problem).largest(jnp.abs(vector))
    return _iterate(task, lambda x: vector + jax.tree.leaves(jacobian(x))[0], vector, scale=lambda _: size)


_settled = with_custom_jvp(_settle, _settled_jvp)
