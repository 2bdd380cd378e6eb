"""A stack's way through the engine: the first round tile by tile, and then what is left through a pool of lanes.

Under `jit` these passes are one program. Outside it the host reads the flags between them, so a pass is compiled only
once some matrix needs it, and it serves every public function and many lengths of stack.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._batching.plans import by_size
from jaxperm._batching.pool import work_through
from jaxperm._batching.stacks import batch_size, in_lanes, over_batch, with_round_length
from jaxperm._bethe import lanes
from jaxperm._bethe.energy import FixedPoint, Settings
from jaxperm._bethe.first_round import first_round
from jaxperm._input.arrays import is_readable
from jaxperm._input.problem import Problem
from jaxperm._transforms.programs import compiled

# Up to this many entries, results that nobody asked for and sweeps that are repeated cost far less than a compilation.
_SMALL_ENTRIES = 2**20
_SHARED_FIELDS = frozenset({"beliefs", "messages"})


def find_fixed_point(wanted: frozenset[str], problem: Problem, settings: Settings) -> FixedPoint:
    """Solve a problem of any batch shape. `wanted` names the large fields of the result to fill."""
    if not is_readable(problem, settings):
        return _solve(wanted, (problem, settings))
    is_shared = problem.edges.pairs.size <= _SMALL_ENTRIES and wanted <= _SHARED_FIELDS
    solve = functools.partial(_solve, _SHARED_FIELDS if is_shared else wanted)
    unwanted: dict[str, Any] = dict.fromkeys(_SHARED_FIELDS - wanted)
    return with_round_length(lambda x: solve(x)._replace(**unwanted), (problem, settings), problem.batch_shape)


def _solve(wanted: frozenset[str], inputs: tuple[Problem, Settings]) -> FixedPoint:
    problem, settings = inputs
    point, pending, col_total = _begin(wanted, problem, settings)
    item = lanes.Item(problem, settings, point.iterations, col_total)
    if is_readable(pending) and math.prod(problem.pair_shape) <= _SMALL_ENTRIES and np.asarray(pending).any():
        point, pending = _play_rounds(wanted, False, item, point, pending)
    if not is_readable(pending) or np.asarray(pending).any():
        point, _ = _play_rounds(wanted, True, item, point, pending)
    return point


@functools.partial(compiled, static_argnums=0)
def _begin(wanted: frozenset[str], problem: Problem, settings: Settings) -> tuple[FixedPoint, Array, Array | None]:
    """The results so far, which matrices are pending, and the columns' totals that they go on from."""
    if problem.pattern is None and problem.counts is None and "balanced" not in wanted:
        point, pending, totals = in_lanes(
            lambda tile: first_round(*tile, wanted), (problem, settings), settings.tol.ndim, problem.pair_shape
        )
        return point, pending & (settings.max_iter > 0), totals if settings.init is None else None
    edges, value = jax.tree.map(jnp.zeros_like, (problem.edges, settings.tol))
    arrays = {"beliefs": edges, "slopes": edges, "messages": edges.pairs, "balanced": (edges, edges.pairs, value)}
    point = FixedPoint(value, value > 0, value.astype(jnp.int32), value, **{name: arrays[name] for name in wanted})
    return point, settings.max_iter > 0, None


@functools.partial(compiled, static_argnums=(0, 1))
def _play_rounds(
    wanted: frozenset[str], structure: bool, item: lanes.Item, point: FixedPoint, pending: Array
) -> tuple[FixedPoint, Array]:
    """The results, and which matrices are still pending since they need their structure."""
    advance, pairs = functools.partial(lanes.advance, wanted, structure), item.problem.pair_shape

    def solve(flat: tuple[lanes.Item, FixedPoint, Array]) -> tuple[FixedPoint, Array]:
        pool = functools.partial(work_through, advance, lanes.blank, flat[0], flat[1:], flat[2])
        return by_size(pool, lambda plan: plan.lanes(pairs), batch_size(flat))

    return over_batch(solve, (item, point, pending), pending.ndim)
