"""Every option of the solvers, with its default and its check."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.sparse import MAX_DENSE_ENTRIES

# Sparse matrices are larger, and news travels one edge in a sweep.
MAX_ITER, MAX_SPARSE_ITER = 5000, 100_000
DEFAULT_TOL = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-9}
# The subsets of 26 columns take about a gigabyte with their gradient, and 26! is still within float32's range.
MAX_EXACT_SIZE = 26


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Config:
    """How to solve a `Problem`. The arrays broadcast to its batch, and `init` to its pairs."""

    tol: AnyArray
    max_iter: AnyArray
    damping: AnyArray | None = None  # None for 0
    init: AnyArray | None = None  # the columns' log-messages
    is_exact: bool = dataclasses.field(default=False, metadata={"static": True})
    num_sweeps: int | None = dataclasses.field(default=None, metadata={"static": True})  # in place of a stopping rule
    # For the exact method, which repeats the columns: the most that the counts of a matrix add up to.
    copies: int = dataclasses.field(default=0, metadata={"static": True})


def check_config(
    arguments: Arguments,
    method: str = "bethe",
    tol: Any = None,
    max_iter: Any = None,
    damping: Any = 0.0,
    init: Any = None,
    num_sweeps: int | None = None,
) -> Config:
    dtype = arguments.weights.dtype
    batch = arguments.batch_shape
    copies = _count_copies(arguments) if isinstance(method, str) and method == "exact" else 0
    n, m = arguments.shape
    is_exact = check_method(method, (n, copies or m), arguments.fraction)
    config = dataclasses.replace(
        check_stopping(tol, max_iter, dtype, batch, arguments.pattern is not None),
        damping=_as_damping(damping, dtype, batch),
        init=None if init is None else _as_init(init, arguments),
        is_exact=is_exact,
        copies=copies,
    )
    if num_sweeps is None:
        return config
    conflicts = {
        "tol": tol,
        "max_iter": max_iter,
        "damping": config.damping,
        "init": init,
        'method="exact"': is_exact or None,
    }
    for name, value in conflicts.items():
        if value is not None:
            raise ValueError(
                f"num_sweeps runs exactly that many sweeps from a fixed start, so it cannot go with {name}"
            )
    return dataclasses.replace(config, num_sweeps=arrays.as_count("num_sweeps", num_sweeps, 1, 2**31 - 1))


def check_stopping(tol: Any, max_iter: Any, dtype: np.dtype, batch: tuple[int, ...], is_sparse: bool) -> Config:
    tol = arrays.as_option("tol", DEFAULT_TOL[dtype] if tol is None else tol, batch)
    arrays.check_range("tol", tol, lambda x: x >= 0, "non-negative")
    if max_iter is None:
        max_iter = MAX_SPARSE_ITER if is_sparse else MAX_ITER
    max_iter = arrays.as_option("max_iter", max_iter, batch)
    if not jnp.issubdtype(max_iter.dtype, jnp.integer):
        raise TypeError(f"max_iter must be an integer, got {max_iter.dtype}")
    arrays.check_range("max_iter", max_iter, lambda x: (x >= 1) & (x < 2**31), "between 1 and 2**31 - 1")
    return Config(arrays.narrow(tol, dtype), arrays.narrow(max_iter, np.dtype(np.int32)))


def require_plain_numbers(tol: Any, max_iter: Any) -> None:
    """The losses, the kernel and `Matching` take one static stopping rule for the whole batch."""
    if arrays.is_traced(tol, max_iter):
        raise TypeError("tol and max_iter must be plain numbers here, and static under jit")
    check_stopping(tol, max_iter, np.dtype(np.float32), (), False)


def check_method(method: Any, shape: tuple[int, ...], fraction: Any) -> bool:
    """Whether it is the exact one. Raises for an unknown method, and for what the exact one cannot do."""
    if not (isinstance(method, str) and method in ("bethe", "exact")):
        raise ValueError(f'method must be "bethe" or "exact", got {method!r}')
    if method == "bethe":
        return False
    require_affordable(shape)
    if fraction is not None:
        raise ValueError('fraction belongs to belief propagation: with method="exact" leave it at 1, and not traced')
    return True


def require_affordable(shape: tuple[int, ...]) -> None:
    if min(shape) > MAX_EXACT_SIZE:
        raise ValueError(
            f"the exact permanent costs 2^n and stops at n = {MAX_EXACT_SIZE} on the smaller side, padding included; "
            f"got {shape[0]} × {shape[1]}. Use estimate, log_permanent_corrected, log_permanent_sampled, "
            'log_permanent_bounds or log_permanent (method="bethe")'
        )


def _count_copies(arguments: Arguments) -> int:
    """How many columns the exact method writes out, or 0 without counts."""
    arguments.require_dense('method="exact"')
    if arguments.col_counts is None:
        return 0
    if not arrays.is_readable(arguments.col_counts):
        raise TypeError('method="exact" repeats the columns, so col_counts must be concrete, not traced')
    # `Arguments.problem` keeps one copy of a masked column, and adds a column to an empty matrix.
    counts = np.fmax(np.asarray(arguments.col_counts), 1)
    copies = int(counts.sum(-1).max(initial=0)) + (0 in arguments.shape)
    if max(arguments.shape) * copies > MAX_DENSE_ENTRIES:
        raise ValueError(f'method="exact" repeats the columns, and col_counts add up to {copies:,}: use "bethe"')
    return copies


def _as_damping(damping: Any, dtype: np.dtype, batch: tuple[int, ...]) -> AnyArray | None:
    array = arrays.as_option("damping", damping, batch)
    arrays.check_range("damping", array, lambda x: (x >= 0) & (x < 1), "at least 0 and less than 1")
    is_zero = arrays.is_readable(array) and not np.asarray(array).any()
    return None if is_zero else arrays.narrow(array, dtype)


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
