"""Every option of the converged solver, with its default and its check."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Problem
from jaxperm._runtime.trees import map_arrays

# News travels one edge in a sweep, so points along a line need sweeps in proportion to their number. Sparse matrices
# are larger, and have such paths more often.
_MIN_DEFAULT_SWEEPS, _SWEEPS_PER_LINE, _SPARSE_SWEEPS = 5000, 100, 100_000
DEFAULT_TOL = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-9}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Config:
    """`init` broadcasts to a problem's pairs, and every other array to its batch. `check_config` fills the fields."""

    tol: AnyArray
    max_iter: AnyArray
    damping: AnyArray | None = None  # None for 0
    init: AnyArray | None = None  # the columns' log-messages
    # Where it is not 1, the logits would overflow if they were divided by it. The solver does that after it has
    # subtracted their duals, and multiplies the value by it. The derivatives take no account of it.
    temperature: AnyArray | None = None

    def for_each_matrix(self, problem: Problem) -> "Config":
        """With the batch's shape on every array, so that tiles can be cut from them."""
        config = map_arrays(lambda x: arrays.broadcast_to(x, problem.batch_shape), dataclasses.replace(self, init=None))
        init = map_arrays(lambda x: arrays.broadcast_to(x, problem.edges.pairs.shape), self.init)
        return dataclasses.replace(config, init=init)

    def made_dense(self, arguments: Arguments) -> "Config":
        """For a caller that makes these matrices dense. An `init` over their listed pairs must follow them."""
        if self.init is None or arguments.pattern is None:
            return self
        listed = arguments.problem()
        return dataclasses.replace(self, init=listed.scatter(jnp.broadcast_to(self.init, listed.edges.pairs.shape), 0))


def check_config(
    arguments: Arguments, tol: Any = None, max_iter: Any = None, damping: Any = None, init: Any = None
) -> Config:
    dtype, batch = arguments.weights.dtype, arguments.batch_shape
    return dataclasses.replace(
        check_stopping(tol, default_max_iter(arguments) if max_iter is None else max_iter, dtype, batch),
        damping=None if damping is None else _as_damping(damping, dtype, batch),
        init=None if init is None else _as_init(init, arguments),
    )


def default_max_iter(matrices: Arguments | Problem) -> int:
    least = _MIN_DEFAULT_SWEEPS if matrices.pattern is None else _SPARSE_SWEEPS
    return min(max(least, _SWEEPS_PER_LINE * min(matrices.shape)), 2**31 - 1)


def check_stopping(tol: Any, max_iter: Any, dtype: np.dtype, batch: tuple[int, ...] = ()) -> Config:
    tol = arrays.as_option("tol", DEFAULT_TOL[dtype] if tol is None else tol, batch)
    arrays.check_range("tol", tol, lambda x: x >= 0, "non-negative")
    max_iter = arrays.as_option("max_iter", max_iter, batch)
    if not jnp.issubdtype(max_iter.dtype, jnp.integer):
        raise TypeError(f"max_iter must be an integer, got {max_iter.dtype}")
    arrays.check_range("max_iter", max_iter, lambda x: (x >= 1) & (x < 2**31), "between 1 and 2**31 - 1")
    return Config(arrays.narrow(tol, dtype), arrays.narrow(max_iter, np.dtype(np.int32)))


def require_plain_numbers(tol: Any, max_iter: Any) -> None:
    """The losses, the kernel and `Matching` take one static stopping rule for the whole batch."""
    if arrays.is_traced(tol, max_iter):
        raise TypeError("tol and max_iter must be plain numbers here, and static under jit")
    check_stopping(tol, 1 if max_iter is None else max_iter, np.dtype(np.float32))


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
