"""A fixed number of sweeps, as a layer: no stopping test, no branch on the data, and JAX's own derivatives.

`sinkhorn_step.py` scales the matrix, the sweeps of `log_messages.py` follow, and the rows are normalised last.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._bp.fixed.schedule import schedule_for
from jaxperm._bp.fixed.sinkhorn_step import after_sinkhorn_step
from jaxperm._bp.fixed.temperature import Divided, as_logits
from jaxperm._bp.shared.log_messages import Floors, normalise, send
from jaxperm._problem.layouts import is_valid, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, nan_unless
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.differentiable_tiles import in_differentiable_tiles
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.platforms import by_platform
from jaxperm._runtime.trees import map_arrays

Side = TypeVar("Side")
Send = Callable[[Problem, Array, int, Floors], tuple[Array, Side]]  # a function of `log_messages.py`

# Up to here the backward pass keeps the two Jacobians of each sweep. Beyond, it keeps one array and recomputes them.
_MAX_STORED = 8
# Those are unrolled for an accelerator, where that is 2 to 3 times as fast on a modelled T4. On the CPU it gains 1.5 on
# four sweeps of 4,096 Gaussian 8 × 8. On eight it gains little, and a model of 16 layers compiles four times as long.
_MAX_UNROLLED_ON_CPU = 4


@functools.partial(compiled, static_argnums=(1, 2))
def beliefs_after(problem: Problem, num_sweeps: int, as_logs: bool = False, temperature: Array | None = None) -> Edges:
    """For a problem of any batch shape. With a `(...,)` temperature, its entries are gains."""

    def run(inputs: tuple[Problem, Array | None]) -> Edges:
        return _tile_beliefs(as_logits(*inputs), num_sweeps, as_logs)

    return in_differentiable_tiles(run, (problem, temperature), len(problem.batch_shape), problem.footprint)


def _tile_beliefs(divided: Divided, num_sweeps: int, as_logs: bool) -> Edges:
    given = divided.logits
    scaled, _ = after_sinkhorn_step(given)
    cols = _run_sweeps(scaled, divided, num_sweeps)
    rows = normalise(scaled, cols.messages, ROWS)
    logs = Edges(rows.pairs, rows.unmatched, cols.unmatched)
    valid = is_valid(layout_of(given), jax.lax.stop_gradient(given.edges))
    logs = map_arrays(lambda x: x + nan_unless(valid, x.dtype), logs)
    return map_arrays(_finite_if_allowed, logs, given.edges) if as_logs else map_arrays(jnp.exp, logs)


def _finite_if_allowed(logs: Array, logits: Array) -> Array:
    """The difference of two finite logits can overflow."""
    return jnp.where((logs == -jnp.inf) & (logits > -jnp.inf), jnp.finfo(logs.dtype).min, logs)


class _Sent(NamedTuple):
    """By the columns."""

    messages: Array  # (n, m, batch) log v
    unmatched: Array | None  # (m, batch) their log-belief in staying unmatched


def _run_sweeps(scaled: Problem, divided: Divided, num_sweeps: int) -> _Sent:
    sweep = sweeper(send, scaled, divided, num_sweeps)

    def step(index: Array, last: _Sent) -> _Sent:
        messages, _, cols = sweep(index, last.messages)
        return _Sent(messages, cols.unmatched)

    def sweep_all(unrolls: bool) -> _Sent:
        cols = map_arrays(jnp.zeros_like, _Sent(scaled.edges.pairs, scaled.edges.unmatched_cols))
        if not unrolls:
            return repeat(num_sweeps, step if num_sweeps <= _MAX_STORED else jax.checkpoint(step), cols, reads=scaled)
        for index in range(num_sweeps):
            cols = step(jnp.int32(index), cols)
        return cols

    if _MAX_UNROLLED_ON_CPU < num_sweeps <= _MAX_STORED:
        return by_platform(lambda platform: sweep_all(unrolls=not platform.on_cpu))
    return sweep_all(unrolls=num_sweeps <= _MAX_UNROLLED_ON_CPU)


def sweeper(
    send: Send[Side], scaled: Problem, divided: Divided, num_sweeps: int
) -> Callable[[Array, Array], tuple[Array, Side, Side]]:
    """For the divided logits after their Sinkhorn step.

    The function takes a sweep's index and the columns' messages. It gives the next ones, and each side's other result.
    """
    schedule = schedule_for(scaled, num_sweeps, divided.temperature)

    def sweep(index: Array, messages: Array) -> tuple[Array, Side, Side]:
        scale = schedule.scale(index)
        new, rows, cols = _sweep(send, schedule.warmed(scaled, scale), messages, divided.floors(scale))
        return schedule.next_messages(index, messages, new), rows, cols

    return sweep


@functools.partial(compiled, static_argnums=0)  # so that it is traced and differentiated once
def _sweep(send: Send[Side], tile: Problem, messages: Array, floors: Floors) -> tuple[Array, Side, Side]:
    row_messages, rows = send(tile, messages, ROWS, floors)
    col_messages, cols = send(tile, row_messages, COLS, floors)
    return col_messages, rows, cols
