"""A stack's way to its fixed points: the fast path, and then the solver for the matrices that are still pending."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged import fast_path, solver
from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.outputs import FixedPoint, Outputs, Rescaled, ShiftedValue
from jaxperm._problem.problem import Problem
from jaxperm._problem.status import PENDING
from jaxperm._runtime.batching import batch_size, in_tiles_batch_last, over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.continuous_batching import run_queue
from jaxperm._runtime.platforms import Platform, with_tile_size
from jaxperm._runtime.trees import map_arrays


def run_stages(outputs: Outputs, problem: Problem, config: Config) -> FixedPoint:
    """For a problem of any batch shape, and a config whose arrays have that shape. The result has no derivative."""
    point, col_normaliser = run_fast_path(outputs, None, problem, config)
    return run_solver(outputs, None, True, problem, config, point, col_normaliser)


@functools.partial(compiled, static_argnums=(0, 1))
def run_fast_path(
    outputs: Outputs, platform: Platform | None, problem: Problem, config: Config
) -> tuple[FixedPoint, Array | None]:
    """The results so far, and the columns' normalisers that pending matrices go on from.

    The platform is None under `jit`, where it is not known yet.
    """
    if outputs.rescaled or outputs.mode or not fast_path.applies_to(problem):
        return _all_pending(problem, config).only(outputs), None
    try_tile = functools.partial(fast_path.try_plain_sweeps, outputs)
    ndim = len(problem.batch_shape)
    point, col_normaliser = in_tiles_batch_last(try_tile, (problem, config), ndim, problem.footprint, platform)
    return point, col_normaliser if config.init is None else None


def _all_pending(problem: Problem, config: Config) -> FixedPoint:
    edges = map_arrays(jnp.zeros_like, problem.edges)
    zeros = jnp.zeros_like(config.tol)
    rows, cols = (jnp.broadcast_to(zeros[..., None], (*zeros.shape, size)) for size in problem.shape)
    return FixedPoint(
        value=zeros,
        status=jnp.full_like(zeros, PENDING, jnp.int32),
        iterations=zeros.astype(jnp.int32),
        residual=zeros,
        beliefs=edges,
        weight_gradient=edges,
        messages=edges.pairs,
        rescaled=Rescaled(edges, edges.pairs, (rows, cols)),
        shifted_value=ShiftedValue(zeros, rows, cols),
        mode=rows.astype(jnp.int32),
    )


@functools.partial(compiled, static_argnums=(0, 1, 2))
def run_solver(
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
    empty_state = functools.partial(solver.empty_state, outputs)
    footprint = problem.footprint  # JAX keeps `solve_stack`, which must therefore hold no tracer

    def solve_stack(stack: tuple[solver.Task, FixedPoint]) -> FixedPoint:
        tasks, results = stack
        is_pending = results.status == PENDING
        run = functools.partial(run_queue, solve_tile, empty_state, tasks, results, is_pending)
        return with_tile_size(run, lambda platform: platform.slots(footprint), batch_size(stack), platform)

    tasks = solver.Task(problem, config, point.iterations, col_normaliser)
    return over_batch(solve_stack, (tasks, point), len(problem.batch_shape))
