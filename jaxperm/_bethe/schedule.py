"""A stack's way through the engine: the first round tile by tile, and then what is left through a pool of lanes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxperm._batching.plans import by_size
from jaxperm._batching.pool import work_through
from jaxperm._batching.stacks import batch_size, lanes_first, lanes_last, map_tiles, over_batch
from jaxperm._bethe import lanes
from jaxperm._bethe.energy import FixedPoint
from jaxperm._bethe.first_round import first_round
from jaxperm._bethe.sweep import Settings
from jaxperm._input.problem import Problem


def solve_stack(problem: Problem, settings: Settings, wanted: frozenset[str], size: int) -> FixedPoint:
    """Solve a flat stack, `size` matrices at a time."""
    advance, batch = functools.partial(lanes.advance, wanted=wanted), batch_size(problem)
    if problem.pattern is None and "balanced" not in wanted:

        def begin(tile: tuple[Problem, Settings]) -> Any:
            return lanes_first(first_round(*lanes_last(tile), wanted), size)

        point, is_final, col_total = map_tiles(begin, (problem, settings), size)
        item = lanes.Item(problem, settings, point.iterations, col_total if settings.init is None else None)
    else:
        item, is_final = lanes.Item(problem, settings, jnp.zeros(batch, jnp.int32), None), jnp.zeros(batch, bool)
        point = _blank_point(problem, wanted)
    return work_through(advance, lanes.blank, item, point, ~is_final, size)


def _blank_point(problem: Problem, wanted: frozenset[str]) -> FixedPoint:
    edges, value = (
        jax.tree.map(jnp.zeros_like, problem.edges),
        jnp.zeros(batch_size(problem), problem.edges.pairs.dtype),
    )
    arrays = {"beliefs": edges, "slopes": edges, "messages": edges.pairs, "balanced": (edges, edges.pairs, value)}
    return FixedPoint(value, value > 0, value.astype(jnp.int32), value, **{name: arrays[name] for name in wanted})


@functools.partial(jax.jit, static_argnums=0)
def find_fixed_point(wanted: frozenset[str], problem: Problem, settings: Settings) -> FixedPoint:
    """Solve a problem of any batch shape. `wanted` names the large fields of the result to fill."""

    def solve(inputs: tuple[Problem, Settings]) -> FixedPoint:
        stack = functools.partial(solve_stack, *inputs, wanted)
        return by_size(stack, lambda plan: plan.lanes(problem.pair_shape), batch_size(inputs))

    return over_batch(solve, (problem, settings), len(problem.batch_shape))
