"""How a public function reaches its solver."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.diagnostics import warn_if_unconverged
from jaxperm._problem.padding import crop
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

    Outside `jit` the solver may pad the matrices. The result is then cropped to `shapes`, which is a tree of each
    array's shape for one matrix. `reads` are the other arrays that `compute` closes over.
    """
    solver, padded = solver.padded(arguments, reads)
    result, status = compute(solver, padded)
    return warn_if_unconverged(result if padded is arguments else jax.tree.map(crop, result, shapes), status)
