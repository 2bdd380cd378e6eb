"""From the public keywords to a solver. Nothing else asks which solver it has."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxperm._bp.converged.config import Config, check_config
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._solvers.converged import Converged
from jaxperm._solvers.exact import Exact, check_exact
from jaxperm._solvers.fixed import FixedSweeps
from jaxperm._solvers.interface import Solver
from jaxperm._solvers.max_weight import MaxWeight

_METHODS: dict[str, Callable[[Arguments, Config], Solver]] = {
    "bethe": lambda arguments, config: Converged(config),
    "exact": lambda arguments, config: check_exact(arguments),
}


def choose_solver(
    arguments: Arguments,
    method: Any = "bethe",
    num_sweeps: Any = None,
    temperature: AnyArray | None = None,
    **options: Any,
) -> Solver:
    """The `options` are those of `check_config`. A solver without a stopping rule checks them, and uses none."""
    if not (isinstance(method, str) and method in _METHODS):
        names = " or ".join(f'"{name}"' for name in _METHODS)
        raise ValueError(f"method must be {names}, got {method!r}")
    config = check_config(arguments, **options)
    is_zero = np.asarray(temperature is not None and arrays.is_readable(temperature) and np.asarray(temperature) == 0)
    if num_sweeps is None and is_zero.size and is_zero.all():
        return MaxWeight()
    if num_sweeps is None:
        return _METHODS[method](arguments, config)

    given = options | {"damping": config.damping, f'method="{method}"': method != "bethe" or None}
    given["a temperature of 0, which takes the assignment solver"] = is_zero.any() or None
    for name, value in given.items():
        if value is not None:
            raise ValueError(
                f"num_sweeps runs exactly that many sweeps from a fixed start, so it cannot go with {name}"
            )
    return FixedSweeps(arrays.as_count("num_sweeps", num_sweeps, 1, 2**31 - 1))


@dataclasses.dataclass(frozen=True)
class StoredChoice:
    """The keywords that a `Matching` keeps. Pickles and exported programs hold these fields, so they never change."""

    is_exact: bool
    tol: float | None
    max_iter: int | None
    copies: int = 0  # of `Exact`, since the counts may be traced by the time that it is needed

    @classmethod
    def of(cls, arguments: Arguments, method: Any, tol: Any, max_iter: Any) -> "StoredChoice":
        solver = choose_solver(arguments, method, tol=tol, max_iter=max_iter)
        if not isinstance(solver, Converged | Exact):
            raise ValueError(f'Matching can store only method="bethe" or "exact", got {method!r}')
        stopping = None if tol is None else float(tol), None if max_iter is None else int(max_iter)
        return cls(True, *stopping, solver.copies) if isinstance(solver, Exact) else cls(False, *stopping)

    @property
    def method(self) -> str:
        return "exact" if self.is_exact else "bethe"

    def solver(self, arguments: Arguments) -> Solver:
        return Exact(self.copies) if self.is_exact else choose_solver(arguments, tol=self.tol, max_iter=self.max_iter)
