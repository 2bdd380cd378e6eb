"""The solver's options: their defaults, their checks, and the warning when they did not suffice."""

import sys
import warnings
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._input import arrays
from jaxperm._input.arguments import Arguments
from jaxperm._input.arrays import AnyArray

Result = TypeVar("Result")

# Sparse matrices are larger, and news travels one edge in a sweep.
MAX_ITER, MAX_SPARSE_ITER = 5000, 100_000
DEFAULT_TOL = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-9}


class ConvergenceWarning(RuntimeWarning):
    """A result on concrete input may be inaccurate: sweeps stopped at `max_iter`, or too few random draws counted."""


class Options(NamedTuple):
    """A caller's solver options, converted and checked."""

    tol: AnyArray
    max_iter: AnyArray
    damping: AnyArray | None = None
    init: AnyArray | None = None


def check_stopping(tol: Any, max_iter: Any, dtype: np.dtype, batch: tuple[int, ...], is_sparse: bool) -> Options:
    tol = arrays.as_option("tol", DEFAULT_TOL[dtype] if tol is None else tol, batch)
    arrays.check_range("tol", tol, lambda x: x >= 0, "non-negative")
    if max_iter is None:
        max_iter = MAX_SPARSE_ITER if is_sparse else MAX_ITER
    max_iter = arrays.as_option("max_iter", max_iter, batch)
    if not jnp.issubdtype(max_iter.dtype, jnp.integer):
        raise TypeError(f"max_iter must be an integer, got {max_iter.dtype}")
    arrays.check_range("max_iter", max_iter, lambda x: (x >= 1) & (x < 2**31), "between 1 and 2**31 - 1")
    return Options(arrays.narrow(tol, dtype), arrays.narrow(max_iter, np.dtype(np.int32)))


def check_options(arguments: Arguments, tol: Any, max_iter: Any, damping: Any, init: Any) -> Options:
    dtype, batch = arguments.weights.dtype, arguments.batch_shape
    options = check_stopping(tol, max_iter, dtype, batch, arguments.pattern is not None)
    damping = arrays.as_option("damping", damping, batch)
    arrays.check_range("damping", damping, lambda x: (x >= 0) & (x < 1), "at least 0 and less than 1")
    if not arrays.is_readable(damping) or np.asarray(damping).any():
        options = options._replace(damping=arrays.narrow(damping, dtype))
    return options if init is None else options._replace(init=_as_init(init, arguments))


def _as_init(init: Any, arguments: Arguments) -> AnyArray | None:
    if hasattr(init, "messages"):
        raise TypeError("init takes the messages of a Solution, not the Solution: pass solution.messages")
    shape = arguments.shape if arguments.has_dense_results else arguments.pair_shape
    init = arrays.as_option("init", init, (*arguments.batch_shape, *shape))
    if init.shape[-len(shape) :] != shape:
        raise ValueError(f"init must be messages of shape (..., {', '.join(map(str, shape))}), got {init.shape}")
    if arguments.pattern is not None and arguments.has_dense_results:
        init = init[..., arguments.pattern.rows, arguments.pattern.cols]
    return arrays.narrow(init, arguments.weights.dtype) if init.size else None


def checked(result: Result, converged: Array) -> Result:
    """The result, after a warning if it is concrete and some matrix did not converge."""
    if arrays.is_readable(converged) and not (flags := np.asarray(converged)).all():
        warn_unconverged(int(np.count_nonzero(~flags)), flags.size, first_of(~flags))
    return result


def first_of(flags: np.ndarray) -> str:
    return f", the first at index {np.argwhere(flags)[0].tolist()}" if flags.ndim else ""


def warn_unconverged(count: int, total: int, detail: str = "") -> None:
    if count:
        warn(
            f"belief propagation did not converge on {count} of {total} matrices{detail}. "
            "Raise max_iter or tol; jaxperm.solve reports the residual of each. Near fraction=0, wide logits can "
            'stall for good: use fraction=0.8, or method="exact" if the matrices are small.'
        )


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the caller's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxperm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
