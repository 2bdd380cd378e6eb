"""A fixed number of sweeps, as a layer: no stopping test, no branch on the data, and JAX's own derivatives.

`sinkhorn_step.py` scales the matrix, the sweeps of `log_messages.py` follow, and the rows are normalised last.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._bp.log_messages import Floors, Outgoing, normalise, send
from jaxperm._bp.sinkhorn_step import after_sinkhorn_step
from jaxperm._problem.layouts import is_valid, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, nan_unless
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.differentiable_tiles import in_differentiable_tiles
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.trees import map_arrays

# A forced pair must push its rivals away. Larger messages would round off the digits of the logits that they meet.
FLOORS = Floors(least=-1e4, forced=-1e4)
# Unrolled, four sweeps are 1.6 to 1.9 times as fast on a modelled T4. More go in a loop, which compiles once.
_MAX_UNROLLED = 8


@functools.partial(compiled, static_argnums=(1, 2))
def beliefs_after(problem: Problem, num_sweeps: int, as_logs: bool = False) -> Edges:
    """For a problem of any batch shape."""

    def run(tile: Problem) -> Edges:
        given = tile.in_logits()
        scaled, _ = after_sinkhorn_step(given)
        logs = log_beliefs_at(scaled, run_sweeps(scaled, num_sweeps, FLOORS))
        valid = is_valid(layout_of(given), jax.lax.stop_gradient(given).marked_logits())
        logs = map_arrays(lambda x: x + nan_unless(valid, x.dtype), logs)
        return map_arrays(_finite_if_allowed, logs, given.edges) if as_logs else map_arrays(jnp.exp, logs)

    return in_differentiable_tiles(run, problem, len(problem.batch_shape), problem.pair_shape)


def _finite_if_allowed(logs: Array, logits: Array) -> Array:
    """The difference of two finite logits can overflow."""
    return jnp.where((logs == -jnp.inf) & (logits > -jnp.inf), jnp.finfo(logs.dtype).min, logs)


def run_sweeps(tile: Problem, num_sweeps: int, floors: Floors) -> Outgoing:
    """What the columns send last, from messages of 1."""
    cols = map_arrays(jnp.zeros_like, Outgoing(tile.edges.pairs, tile.edges.unmatched_cols))
    if num_sweeps > _MAX_UNROLLED:  # the backward pass then keeps one array for each sweep
        sweep = jax.checkpoint(_sweep, static_argnums=2)
        return repeat(num_sweeps, lambda _, last: sweep(tile, last, floors), cols, reads=tile)
    for _ in range(num_sweeps):
        cols = _sweep(tile, cols, floors)
    return cols


@functools.partial(compiled, static_argnums=2)  # so that it is traced and differentiated once
def _sweep(tile: Problem, last: Outgoing, floors: Floors) -> Outgoing:
    rows = send(tile, last.messages, ROWS, floors)
    return send(tile, rows.messages, COLS, floors)


def log_beliefs_at(tile: Problem, cols: Outgoing) -> Edges:
    rows = normalise(tile, cols.messages, ROWS)
    return Edges(rows.pairs, rows.unmatched, cols.unmatched)
