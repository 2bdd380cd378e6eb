"""The wrapper through which a public function reaches its solver. Under `jit` it does nothing but call."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.diagnostics import warn_if_unconverged
from jaxperm._problem.padding import crop, pad_if_small
from jaxperm._solvers.interface import Solver

Result = TypeVar("Result")
SomeSolver = TypeVar("SomeSolver", bound=Solver)


def run(
    compute: Callable[[SomeSolver, Arguments], tuple[Result, AnyArray]],
    solver: SomeSolver,
    arguments: Arguments,
    *,
    shapes: object = (),
    reads: object = None,
) -> Result:
    """Pad small concrete arguments to one of a few shapes, compute a result and its status, crop, and warn.

    `shapes` is a tree like the result, with each array's shape for one matrix as the caller gave it. `reads` are the
    other arrays that `compute` closes over: if one is traced, nothing is padded.
    """
    padded = pad_if_small(arguments, solver, reads) if solver.may_pad else arguments
    if padded is arguments:
        return warn_if_unconverged(*compute(solver, arguments))
    result, status = compute(solver.for_padded(arguments, padded), padded)
    cropped: Result = jax.tree.map(crop, result, shapes)
    return warn_if_unconverged(cropped, status)
