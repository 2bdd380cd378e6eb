"""Outside `jit`, the converged solver reuses its compiled programs, since each takes seconds to compile.

Its inputs are padded in two ways.

    pad_matrices   gives a few small matrices one of a few shapes. It sits above a whole public function, so that the
                   small steps around the solver share their programs too, and therefore needs concrete arguments.
    run_eagerly    gives a stack one of a few lengths, and compiles a stage only once some matrix needs it. It sits
                   beneath the derivative rule, so that it also serves a plain `grad` and a plain `vmap`.
"""

import dataclasses
import math

import jax
import numpy as np

from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._bp.converged.schedule import run_fast_path, run_solver, run_stages
from jaxperm._bp.converged.stopping import conclusive_residual
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import is_readable, is_traced
from jaxperm._problem.padding import pad, pad_if_small
from jaxperm._problem.problem import Problem
from jaxperm._problem.status import COMPUTED, PENDING
from jaxperm._runtime.batching import with_vmap_as_stack
from jaxperm._runtime.bucketing import with_bucketed_length
from jaxperm._runtime.compilation import is_eager
from jaxperm._runtime.platforms import platform_of

# Up to this many entries, sweeps that are repeated cost far less than a compilation.
_SMALL_ENTRIES = 2**20


def pad_matrices(given: Arguments, config: Config, reads: object) -> tuple[Arguments, Config]:
    """Both as they are if they or `reads` are traced or large, or if a larger shape would tighten the tolerance."""
    padded = pad_if_small(given, config, reads)
    if padded is given or np.max(config.tol) > conclusive_residual(padded.shape):
        return given, config
    init = None if config.init is None else pad(config.init, padded.pair_shape, mode="edge")
    return padded, dataclasses.replace(config, init=init)


def run_eagerly(outputs: Outputs, problem: Problem, config: Config) -> FixedPoint:
    """`run_stages`, with the same results."""
    if is_eager() and is_readable(problem, config):
        return _run_needed_stages(outputs, problem, config)
    if not (is_eager() and is_traced(problem, config)):
        return run_stages(outputs, problem, config)
    return with_vmap_as_stack(
        lambda inputs: run_stages(outputs, *inputs), lambda stack: run_eagerly(outputs, *stack), (problem, config)
    )


def _run_needed_stages(outputs: Outputs, problem: Problem, config: Config) -> FixedPoint:
    # The maximum-weight matching is a third of the solver's time to compile, so small matrices first try without.
    attempts = (False, True) if math.prod(problem.pair_shape) <= _SMALL_ENTRIES and not outputs.mode else (True,)

    def run(inputs: tuple[Problem, Config]) -> FixedPoint:
        platform = platform_of(inputs)
        point, col_normaliser = run_fast_path(outputs, platform, *inputs)
        if point.status.size > (count := math.prod(problem.batch_shape)):  # the padding needs no solver
            status = np.where(np.arange(point.status.size) < count, point.status, COMPUTED)
            place = point.status.sharding if point.status.committed else None
            point = point._replace(status=jax.device_put(status, place))
        for may_match in attempts:
            if (np.asarray(point.status) == PENDING).any():
                point = run_solver(outputs, platform, may_match, *inputs, point, col_normaliser)
        return point

    with jax.core.eval_context():  # or `grad` would compile each stage again for itself
        return with_bucketed_length(run, (problem, config), problem.batch_shape)
