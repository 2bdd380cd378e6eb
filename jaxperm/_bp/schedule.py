"""A stack's way to its fixed points: the fast path, and then the solver for the matrices that are still pending.

Under `jit` the two stages are one program. Outside it the host looks between them, so that a stage is compiled only
once some matrix needs it, and serves every public function and many lengths of stack.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._bp import fast_path, solver
from jaxperm._bp.config import Config
from jaxperm._bp.outputs import FixedPoint, Outputs, Reduced, Rescaled
from jaxperm._problem.arrays import is_readable
from jaxperm._problem.problem import Problem
from jaxperm._problem.status import OUT_OF_SWEEPS, PENDING
from jaxperm._runtime.batching import batch_size, in_tiles_batch_last, over_batch
from jaxperm._runtime.bucketing import with_bucketed_length
from jaxperm._runtime.compilation import compiled, is_eager
from jaxperm._runtime.continuous_batching import run_queue
from jaxperm._runtime.platforms import Platform, platform_of, with_tile_size
from jaxperm._runtime.trees import map_arrays

# Up to this many entries, outputs that nobody asked for and sweeps that are repeated cost far less than a compilation.
_SMALL_ENTRIES = 2**20
_COMMON_OUTPUTS = Outputs(beliefs=True, reduced=True)


def find_fixed_point(outputs: Outputs, problem: Problem, config: Config) -> FixedPoint:
    """For a problem of any batch shape, and a config whose arrays have that shape. The result has no derivative."""
    if is_readable(problem, config) and is_eager():
        return _find_eagerly(outputs, problem, config)
    point, col_normaliser = _run_fast_path(outputs, None, problem, config)
    return _run_solver(outputs, None, True, problem, config, point, col_normaliser)


def _find_eagerly(outputs: Outputs, problem: Problem, config: Config) -> FixedPoint:
    is_common = not (outputs.weight_gradient or outputs.messages or outputs.rescaled)
    computed = _COMMON_OUTPUTS if is_common and problem.edges.pairs.size <= _SMALL_ENTRIES else outputs
    # The maximum-weight matching is a third of the solver's time to compile, so small matrices first try without.
    attempts = (False, True) if math.prod(problem.pair_shape) <= _SMALL_ENTRIES else (True,)

    def run_stages(inputs: tuple[Problem, Config]) -> FixedPoint:
        platform = platform_of(inputs)
        point, col_normaliser = _run_fast_path(computed, platform, *inputs)
        for may_match in attempts:
            if (np.asarray(point.status) == PENDING).any():
                point = _run_solver(computed, platform, may_match, *inputs, point, col_normaliser)
        return point.only(outputs)

    with jax.core.eval_context():  # or `grad` would compile each stage again for itself
        return with_bucketed_length(run_stages, (problem, config), problem.batch_shape)


@functools.partial(compiled, static_argnums=(0, 1))
def _run_fast_path(
    outputs: Outputs, platform: Platform | None, problem: Problem, config: Config
) -> tuple[FixedPoint, Array | None]:
    """The results so far, and the columns' normalisers that pending matrices go on from.

    The platform is None under `jit`, where it is not known yet.
    """
    if not fast_path.applies_to(problem) or outputs.rescaled:
        return _all_pending(problem, config).only(outputs), None
    solve_tile = functools.partial(fast_path.solve_tile, outputs)
    ndim = len(problem.batch_shape)
    point, col_normaliser = in_tiles_batch_last(solve_tile, (problem, config), ndim, problem.pair_shape, platform)
    return point, col_normaliser if config.init is None else None


def _all_pending(problem: Problem, config: Config) -> FixedPoint:
    edges = map_arrays(jnp.zeros_like, problem.edges)
    zeros = jnp.zeros_like(config.tol)
    rows, cols = (jnp.broadcast_to(zeros[..., None], (*zeros.shape, size)) for size in problem.shape)
    return FixedPoint(
        value=zeros,
        status=jnp.where(config.max_iter > 0, PENDING, OUT_OF_SWEEPS).astype(jnp.int32),  # bucketing pads with 0
        iterations=zeros.astype(jnp.int32),
        residual=zeros,
        beliefs=edges,
        weight_gradient=edges,
        messages=edges.pairs,
        rescaled=Rescaled(edges, edges.pairs, zeros, (rows, cols)),
        reduced=Reduced(zeros, rows, cols),
    )


@functools.partial(compiled, static_argnums=(0, 1, 2))
def _run_solver(
    outputs: Outputs,
    platform: Platform | None,
    may_match: bool,
    problem: Problem,
    config: Config,
    point: FixedPoint,
    col_normaliser: Array | None,
) -> FixedPoint:
    """Replace the pending results of `point`."""
    solve_tile = functools.partial(solver.solve_tile, outputs, may_match)

    def solve_stack(stack: tuple[solver.Task, FixedPoint]) -> FixedPoint:
        tasks, results = stack
        is_pending = results.status == PENDING
        run = functools.partial(run_queue, solve_tile, solver.empty_state, tasks, results, is_pending)
        return with_tile_size(run, lambda platform: platform.slots(problem.pair_shape), batch_size(stack), platform)

    tasks = solver.Task(problem, config, point.iterations, col_normaliser)
    return over_batch(solve_stack, (tasks, point), len(problem.batch_shape))
