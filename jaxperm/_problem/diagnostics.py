"""Warnings about concrete results."""

import sys
import warnings
from typing import TypeVar

import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.status import has_succeeded

Result = TypeVar("Result")


class ConvergenceWarning(RuntimeWarning):
    """A result may be inaccurate, because the solver stopped at `max_iter` or had too few effective samples."""


def warn_if_unconverged(result: Result, status: AnyArray) -> Result:
    """The result, after a warning if it is concrete and some matrix did not converge."""
    if arrays.is_readable(status):
        failed = ~np.asarray(has_succeeded(np.asarray(status)))
        if failed.any():
            warn_unconverged(int(np.count_nonzero(failed)), failed.size, first_of(failed))
    return result


def first_of(flags: np.ndarray) -> str:
    """A clause for a message, which names the first flagged matrix of a batch."""
    return f", the first at index {np.argwhere(flags)[0].tolist()}" if flags.ndim else ""


def warn_unconverged(count: int, total: int, detail: str = "") -> None:
    if count:
        warn(
            f"belief propagation did not converge on {count} of {total} matrices{detail}. "
            "Raise tol above the residual that jaxperm.solve reports for each matrix, or raise max_iter. "
            "A tenth of the residual can take ten times as many sweeps. "
            "If you gave a fraction near 0, raise that too: with widely spread logits it may never converge."
        )


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the caller's line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxperm."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
