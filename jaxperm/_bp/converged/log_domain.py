"""The logarithms of the beliefs, also of those that float32 cannot hold.

The solver puts a floor under the complement of a belief near 1. The sweeps of `log_messages.py` go on from its messages
without that floor, until the logarithms have settled too.

Their derivative solves the linearised fixed-point equation `(I − ∂sweep) d log v = ∂sweep/∂logits · d logits`.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._bp.shared.log_messages import Floors, Jacobian, change_of_send, linearise_send, tangent_of_tile
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.layouts import Layout, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, if_exists, per_matrix, present
from jaxperm._runtime.batching import in_tiles_batch_last, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.loops import while_loop
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import Tree, map_arrays

# Below a fraction of 1 the logarithms settle within a few dozen sweeps. At 1, those of a hard assignment on a cycle
# never do: they fall for ever. Sweeps count against these limits once they have crossed every tree.
_MAX_SWEEPS = 33
_MAX_BETHE_SWEEPS = 4
_SETTLED = 10.0  # the change in a sweep, relative to 1 or to the logarithm, in units of `tol`
_NO_FLOORS = Floors()


class _Task(NamedTuple):
    problem: Problem  # in logits, rescaled
    tol: Array  # (...,)


class _Sweep(NamedTuple):
    start: Array  # (n, m, batch) the messages that it began with
    logs: Edges  # of the beliefs
    jacobians: tuple[Jacobian, Jacobian] | None  # the rows' and the columns'


def log_beliefs(problem: Problem, config: Config) -> tuple[Edges, Array]:
    """For a problem in logits. Also the status."""
    point = converge(problem, config, Outputs(rescaled=True))
    return _settle_and_read_out(problem, point, config.tol), point.status


@compiled
def _settle_and_read_out(problem: Problem, point: FixedPoint, tol: AnyArray) -> Edges:
    exists = jnp.isfinite(point.value)
    logits, messages, _ = map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, 0), present(point.rescaled))
    task = _Task(problem.with_edges(logits), jnp.broadcast_to(tol, problem.batch_shape))
    return if_exists(point.value, _settled(False, task, messages).logs, -jnp.inf)


def _sweep(with_jacobians: bool, tile: Problem, start: Array) -> tuple[Array, _Sweep]:
    """The next messages, and the rest."""
    row_messages, rows, row_jacobian = linearise_send(tile, start, ROWS, _NO_FLOORS)
    col_messages, cols, col_jacobian = linearise_send(tile, row_messages, COLS, _NO_FLOORS)
    logs = Edges(jnp.where(tile.edges.pairs > -jnp.inf, cols.pairs, -jnp.inf), rows.unmatched, cols.unmatched)
    return col_messages, _Sweep(start, logs, (row_jacobian, col_jacobian) if with_jacobians else None)


def _change_of_sweep(
    tile: Problem, jacobians: tuple[Jacobian, Jacobian], d_tile: Problem, d_start: Array
) -> tuple[Array, Edges]:
    """The tangents of the next messages and of the log-beliefs."""
    d_row_messages, d_rows = change_of_send(tile, jacobians[ROWS], d_tile, d_start, ROWS)
    d_col_messages, d_cols = change_of_send(tile, jacobians[COLS], d_tile, d_row_messages, COLS)
    d_pairs = jnp.where(tile.edges.pairs > -jnp.inf, d_cols.pairs, 0)
    return d_col_messages, Edges(d_pairs, d_rows.unmatched, d_cols.unmatched)


def _times_jacobian(tile: Problem, jacobians: tuple[Jacobian, Jacobian], vector: Array) -> Array:
    return _change_of_sweep(tile, jacobians, Problem(map_arrays(jnp.zeros_like, tile.edges), True), vector)[0]


class _Settling(NamedTuple, Generic[Tree]):
    messages: Array  # (n, m, batch). A matrix that has settled keeps those that its last step began with
    result: Tree  # of the last step
    core: Array  # (n, m, batch) 1 for the pairs left after as many rounds of leaf removal as there were sweeps
    sweeps: Array  # (batch,) since the core stopped shrinking
    is_active: Array  # (batch,)


def _iterate(
    task: _Task, step: Callable[[Array], tuple[Array, Tree]], start: Array, scale: Callable[[Array], Array]
) -> Tree:
    """Repeat a step on a tile until no message of an allowed pair moves by much of its `scale`. Give its result."""
    layout, fraction = layout_of(task.problem), task.problem.fraction
    is_allowed = task.problem.edges.pairs > -jnp.inf
    max_sweeps = _MAX_BETHE_SWEEPS if fraction is None else jnp.where(fraction < 1, _MAX_SWEEPS, _MAX_BETHE_SWEEPS)
    traced_once = jax.jit(step)

    def advance(last: _Settling[Tree]) -> _Settling[Tree]:
        new, result = traced_once(last.messages)
        core = _without_leaves(layout, last.core)
        sweeps = last.sweeps + (layout.largest(last.core - core) == 0)
        excess = jnp.abs(new - last.messages) - _SETTLED * task.tol * scale(new)
        is_moving = layout.largest(jnp.where(is_allowed, excess, 0)) > 0
        is_active = last.is_active & is_moving & (sweeps < max_sweeps)
        return _Settling(jnp.where(is_active, new, last.messages), result, core, sweeps, is_active)

    sweeps = jnp.zeros_like(task.tol, jnp.int32)
    blank = map_arrays(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(traced_once, start)[1])
    first = _Settling(start, blank, is_allowed.astype(start.dtype), sweeps, sweeps == 0)
    result: Tree = while_loop(lambda state: state.is_active, advance, first, reads=(task, start)).result
    return result


def _without_leaves(layout: Layout, pairs: Array) -> Array:
    """Of pairs marked 1, those that are not the last of a line. A tree lasts as long as sweeps need to cross it."""
    is_inner_row = layout.broadcast(layout.sum(pairs, ROWS) > 1, ROWS)
    is_inner_col = layout.broadcast(layout.sum(pairs, COLS) > 1, COLS)
    return jnp.where(is_inner_row & is_inner_col, pairs, 0)


@functools.partial(compiled, static_argnums=0)
def _settle(with_jacobians: bool, task: _Task, messages: Array) -> _Sweep:
    """The last sweep."""

    def settle_tile(tile: tuple[_Task, Array]) -> _Sweep:
        task, start = tile
        step = functools.partial(_sweep, with_jacobians, task.problem)
        return _iterate(task, step, start, scale=lambda new: jnp.maximum(jnp.abs(new - start), 1))

    return in_tiles_batch_last(settle_tile, (task, messages), task.tol.ndim, task.problem.footprint)


def _settled_jvp(
    with_jacobians: bool, primals: tuple[_Task, Array], tangents: tuple[_Task, Array]
) -> tuple[_Sweep, _Sweep]:
    """The tangent of the solver's messages is a guess, which linearised sweeps correct."""
    task, start = primals
    problem, ndim = task.problem, task.tol.ndim
    last = _settled(True, task, start)
    d_problem, guess = tangent_of_tile(tangents[0].problem, problem), dense_tangent(tangents[1], start)
    change = functools.partial(over_items(_change_of_sweep, ndim), problem, last.jacobians, d_problem)

    @with_default_settings
    def matvec(vector: Array) -> Array:
        return jnp.subtract(vector, over_items(_times_jacobian, ndim)(problem, last.jacobians, vector))

    @with_default_settings
    def solve(is_transposed: bool, _: object, vector: Array) -> Array:
        solve_tile = functools.partial(_neumann_series, is_transposed)
        return in_tiles_batch_last(solve_tile, (task, present(last.jacobians), vector), ndim, problem.footprint)

    solvers = functools.partial(solve, False), functools.partial(solve, True)
    d_start = guess + lax.custom_linear_solve(matvec, change(guess)[0] - guess, *solvers)
    if not with_jacobians:
        return last._replace(jacobians=None), _Sweep(d_start, change(d_start)[1], None)
    sweep = over_items(functools.partial(_sweep, True), ndim)  # only higher derivatives come here
    return last, jax.jvp(sweep, (problem, last.start), (dense_tangent(tangents[0].problem, problem), d_start))[1][1]


def _neumann_series(is_transposed: bool, tile: tuple[_Task, tuple[Jacobian, Jacobian], Array]) -> Array:
    """Solve `x = vector + J x`, with J the Jacobian of a sweep or its transpose."""
    task, jacobians, vector = lax.optimization_barrier(tile)  # or XLA transposes the Jacobians once for each use
    times_jacobian = functools.partial(_times_jacobian, task.problem, jacobians)

    def step(x: Array) -> tuple[Array, Array]:
        new = vector + (jax.linear_transpose(times_jacobian, x)(x)[0] if is_transposed else times_jacobian(x))
        return new, x

    size = layout_of(task.problem).largest(jnp.abs(vector))
    return _iterate(task, step, vector, scale=lambda _: size)


_settled = with_custom_jvp(_settle, _settled_jvp)
