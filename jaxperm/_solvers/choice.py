"""From the public keywords to a solver. Nothing else asks which solver it has."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxperm._bp.converged.config import Config, check_config
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.checks import with_fraction
from jaxperm._solvers.converged import Converged
from jaxperm._solvers.exact import MAX_SMALL_SIDE, Exact, check_exact
from jaxperm._solvers.fixed import FixedSweeps
from jaxperm._solvers.interface import Solver
from jaxperm._solvers.max_weight import MaxWeight

# For probabilities and their gradients, which Bethe's approximation makes too sharp. It is wrong for a value: on a flat
# n × n matrix it adds about 0.2 n.
SOFT_FRACTION = 0.8

_METHODS: dict[str, Callable[[Arguments, Config], Solver]] = {
    "bethe": lambda arguments, config: Converged(config),
    "exact": lambda arguments, config: check_exact(arguments),
}


def choose_solver(
    arguments: Arguments,
    method: Any = "bethe",
    num_sweeps: Any = None,
    temperature: AnyArray | None = None,
    *,
    fraction: Any = None,
    auto_fraction: float = 1.0,
    **options: Any,
) -> tuple[Solver, Arguments]:
    """The solver, and the arguments with their fraction. Here None is what the caller did not give.

    Where "auto" takes belief propagation, the fraction defaults to `auto_fraction`. The `options` are those of
    `check_config`. A solver without a stopping rule checks them, and uses none.
    """
    if not (isinstance(method, str) and method in ("auto", *_METHODS)):
        names = " or ".join(f'"{name}"' for name in _METHODS)
        raise ValueError(f'method must be "auto", {names}, got {method!r}')
    if method == "auto":
        has_no_option = all(value is None for value in (num_sweeps, fraction, *options.values()))
        method = "exact" if has_no_option and _is_small(arguments) else "bethe"
        if method == "bethe" and fraction is None:
            fraction = auto_fraction
    if fraction is not None:
        arguments = with_fraction(arguments, fraction)
    return _build_solver(arguments, method, num_sweeps, temperature, options), arguments


def _is_small(arguments: Arguments) -> bool:
    """The shape and the counts decide. Masks do not, since they may be traced."""
    n, m = arguments.shape
    if not arrays.is_readable(arguments.col_counts):
        return False
    if arguments.col_counts is not None:
        m = np.asarray(arguments.col_counts).sum(-1).max(initial=0)
    return max(n, m) <= MAX_SMALL_SIDE


def _build_solver(
    arguments: Arguments, method: str, num_sweeps: Any, temperature: AnyArray | None, options: dict[str, Any]
) -> Solver:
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
    """The keywords that a `Matching` keeps. Pickles and exports hold these fields, so a new one needs a default."""

    is_exact: bool
    tol: float | None
    max_iter: int | None
    copies: int = 0  # of `Exact`, since the counts may be traced by the time that it is needed

    @classmethod
    def of(cls, solver: Solver, tol: Any, max_iter: Any) -> "StoredChoice":
        if not isinstance(solver, Converged | Exact):
            raise ValueError(f'Matching can store only method="bethe" or "exact", got {solver!r}')
        stopping = None if tol is None else float(tol), None if max_iter is None else int(max_iter)
        return cls(True, *stopping, solver.copies) if isinstance(solver, Exact) else cls(False, *stopping)

    @property
    def method(self) -> str:
        return "exact" if self.is_exact else "bethe"

    def solver(self, arguments: Arguments) -> Solver:
        if self.is_exact:
            return Exact(self.copies, arguments.optional_sides)
        return Converged(check_config(arguments, self.tol, self.max_iter))
