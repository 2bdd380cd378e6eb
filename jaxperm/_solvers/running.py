"""How a public function reaches its solver."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxperm._bp.converged.eager import pad_matrices
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.diagnostics import warn_if_unconverged
from jaxperm._problem.padding import crop
from jaxperm._solvers.converged import Converged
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
    """Compute a result and its status, and warn if that is concrete and bad.

    The converged solver may get padded matrices: see `eager.py`. The result is then cropped to `shapes`, which is a
    tree of each array's shape for one matrix. `reads` are the other arrays that `compute` closes over.
    """
    if not isinstance(solver, Converged):
        return warn_if_unconverged(*compute(solver, arguments))
    padded, config = pad_matrices(arguments, solver.config, reads)
    result, status = compute(dataclasses.replace(solver, config=config), padded)
    return warn_if_unconverged(result if padded is arguments else jax.tree.map(crop, result, shapes), status)
