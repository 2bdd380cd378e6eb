"""A stack's way through the engine: the first round tile by tile, and then what is left through a pool of lanes.

Under `jit` these passes are one program. Outside it the host reads the flags between them, so a pass is compiled only
once some matrix needs it, and it serves every public function and many lengths of stack.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._batching.plans import Plan, by_size, plan_for
from jaxperm._batching.pool import work_through
from jaxperm._batching.stacks import batch_size, in_lanes, over_batch, with_round_length
from jaxperm._bethe import lanes
from jaxperm._bethe.energy import PENDING, FixedPoint, Settings
from jaxperm._bethe.first_round import first_round
from jaxperm._input.arrays import is_readable
from jaxperm._input.problem import Problem
from jaxperm._transforms.programs import compiled_pass, is_eager

# Up to this many entries, beliefs that nobody asked for and sweeps that are repeated cost far less than a compilation.
_SMALL_ENTRIES = 2**20
_COMMON = frozenset({"beliefs", "reduced"})


class _Pass(NamedTuple):
    wanted: frozenset[str]
    plan: Plan | None = None  # None under `jit`, where the platform is not known yet
    structure: bool = True  # without it, a matrix that needs it stays pending


def find_fixed_point(wanted: frozenset[str], problem: Problem, settings: Settings) -> FixedPoint:
    """Solve a problem of any batch shape. `wanted` names the large fields of the result to fill."""
    if not (is_readable(problem, settings) and is_eager()):
        return _play_rounds(_Pass(wanted), problem, settings, *_begin(_Pass(wanted), problem, settings))
    is_widened = wanted <= _COMMON and problem.edges.pairs.size <= _SMALL_ENTRIES

    def drive(inputs: tuple[Problem, Settings]) -> FixedPoint:
        how = _Pass(_COMMON if is_widened else wanted, plan_for(inputs))
        point, col_total = _begin(how, *inputs)
        for structure in (False, True) if math.prod(problem.pair_shape) <= _SMALL_ENTRIES else (True,):
            if (np.asarray(point.residual) == PENDING).any():
                point = _play_rounds(how._replace(structure=structure), *inputs, point, col_total)
        return point._replace(**dict.fromkeys(_COMMON - wanted)) if is_widened else point

    with jax.core.eval_context():  # or `grad` would compile each pass again for itself
        return with_round_length(drive, (problem, settings), problem.batch_shape)


@functools.partial(compiled_pass, static_argnums=0)
def _begin(how: _Pass, problem: Problem, settings: Settings) -> tuple[FixedPoint, Array | None]:
    """The results so far, and the columns' totals that pending matrices go on from."""
    if problem.pattern is None and problem.counts is None and "balanced" not in how.wanted:
        play = functools.partial(first_round, how.wanted)
        point, totals = in_lanes(play, (problem, settings), settings.tol.ndim, problem.pair_shape, how.plan)
        return point, totals if settings.init is None else None
    edges, value = jax.tree.map(jnp.zeros_like, (problem.edges, settings.tol))
    arrays = {"beliefs": edges, "slopes": edges, "messages": edges.pairs, "balanced": (edges, edges.pairs, value)}
    arrays["reduced"] = value, *(jnp.broadcast_to(value[..., None], (*value.shape, size)) for size in problem.shape)
    residual = jnp.where(settings.max_iter > 0, PENDING, value)
    fields = {name: arrays[name] for name in how.wanted}
    return FixedPoint(value, value > 0, value.astype(jnp.int32), residual, **fields), None


@functools.partial(compiled_pass, static_argnums=0)
def _play_rounds(how: _Pass, problem: Problem, settings: Settings, point: FixedPoint, col_total: Any) -> FixedPoint:
    advance = functools.partial(lanes.advance, how.wanted, how.structure)

    def solve(flat: tuple[lanes.Item, FixedPoint]) -> FixedPoint:
        pool = functools.partial(work_through, advance, lanes.blank, *flat, flat[1].residual == PENDING)
        return by_size(pool, lambda plan: plan.lanes(problem.pair_shape), batch_size(flat), how.plan)

    item = lanes.Item(problem, settings, point.iterations, col_total)
    point = over_batch(solve, (item, point._replace(converged=None)), settings.tol.ndim)
    return point._replace(converged=point.residual <= settings.tol)
