"""`Sparse`, the coordinate format that every sparse input is converted to. `sparse_input.py` converts and checks."""

from __future__ import annotations  # so that `help` shows the aliases by name

import dataclasses
import operator
import sys
from typing import TYPE_CHECKING, TypeAlias, Union

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem import arrays
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.export import register_node

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR
    from scipy.sparse import sparray, spmatrix

SciPyMatrix: TypeAlias = Union["sparray", "spmatrix"]
MatrixLike: TypeAlias = Union[ArrayLike, "Sparse", "BCOO", "BCSR", SciPyMatrix]  # a dense or sparse stack

MAX_DENSE_ENTRIES = 2**28  # of one matrix: a gibibyte in float32


@jax.tree_util.register_pytree_node_class
class Sparse:
    """Matrices given by a list of their allowed pairs. It is a pytree with a static `shape`.

    A pair that is not listed is forbidden, whether the values are weights, logits or costs. Marginals, messages and
    gradients have the shape of `values`, in its order. To pad a batch, add entries of weight 0 (logit -inf, cost +inf)
    at any index. Other entries must be in range and listed once.

    Args:
        values: `(..., e)` weights, logits or costs of the listed pairs. Leading axes are a batch.
        rows: The row of each entry: integers that broadcast to `(..., e)`. They may be traced.
        cols: The column of each entry: integers that broadcast to `(..., e)`. They may be traced.
        shape: `(n, m)`, the size of each matrix. It is static under `jit`.

    Example:
        >>> import jaxperm
        >>> matrix = jaxperm.Sparse([1.0, 3.0, 5.0], rows=[0, 0, 1], cols=[0, 1, 2], shape=(2, 3))
        >>> print(jaxperm.marginals(matrix).round(2))
        [0.25 0.75 1.  ]
    """

    values: AnyArray
    rows: AnyArray
    cols: AnyArray
    shape: tuple[int, int]
    _as_given: list[AnyArray] | None = None  # host indices before they were narrowed to int32, for error messages

    def __init__(self, values: ArrayLike, rows: ArrayLike, cols: ArrayLike, shape: tuple[int, int]) -> None:
        self.values = arrays.as_array("values", values)
        self.shape = _as_shape(shape)
        if not self.values.ndim:
            raise ValueError("values must have shape (..., e), got a scalar")
        row_index = _as_index("rows", rows, self.values.shape)
        col_index = _as_index("cols", cols, self.values.shape)
        self.rows = arrays.broadcast_to(arrays.as_int32(row_index), self.values.shape)
        self.cols = arrays.broadcast_to(arrays.as_int32(col_index), self.values.shape)

        given = [row_index, col_index]
        if arrays.is_readable(given) and any(x.dtype != np.int32 and arrays.exceeds_int32(x) for x in given):
            self._as_given = given

    @classmethod
    def from_scipy(cls, matrix: SciPyMatrix) -> Sparse:
        """The stored entries of a SciPy sparse matrix, row by row, with duplicates added up. A stored 0 is kept.

        Two formats cannot tell a stored 0 from filler. Every place on a diagonal of a DIA matrix counts as stored, and
        no 0 in the blocks of a BSR matrix does.

        Args:
            matrix: `(n, m)` SciPy sparse matrix or array, in any format.

        Returns:
            A `Sparse` of shape `(n, m)`, with `(e,)` values for the `e` stored entries.
        """
        if not is_scipy(matrix) or matrix.ndim != 2:
            raise TypeError(f"from_scipy takes a SciPy sparse matrix with two axes, got {type(matrix).__name__}")
        entries = _stored_entries(matrix).tocsr(copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        return cls(entries.data, entries.row, entries.col, entries.shape)

    def tree_flatten(self) -> tuple[tuple[AnyArray, AnyArray, AnyArray], tuple[int, int]]:
        return (self.values, self.rows, self.cols), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, int], children: tuple[AnyArray, AnyArray, AnyArray]) -> Sparse:
        matrix = object.__new__(cls)  # without checks, since JAX passes placeholders as leaves too
        matrix.values, matrix.rows, matrix.cols = children
        matrix.shape = shape
        return matrix

    def __repr__(self) -> str:
        return f"Sparse(values of shape {getattr(self.values, 'shape', None)}, shape={self.shape})"


register_node("jaxperm.Sparse", Sparse, tuple)


def _stored_entries(matrix: SciPyMatrix) -> SciPyMatrix:
    """SciPy's own conversions drop the zeros of a diagonal, and keep the filler of a block."""
    if matrix.format == "dia":
        positions = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)  # from 1, so that none is dropped
        entries = type(matrix)((positions, matrix.offsets), matrix.shape).tocoo()
        entries.data = matrix.data.ravel()[entries.data - 1]
        return entries
    if matrix.format == "bsr" and matrix.blocksize != (1, 1):
        matrix = matrix.tocoo(copy=True)
        matrix.eliminate_zeros()
    return matrix


def _as_shape(shape: tuple[int, int]) -> tuple[int, int]:
    try:
        n, m = map(operator.index, shape)
    except (TypeError, ValueError):
        raise TypeError(f"shape must be two integers (n, m), and static under jit; got {shape!r}") from None
    if not (0 <= n < 2**30 and 0 <= m < 2**30):
        raise ValueError(f"shape must be between 0 and 2**30 - 1 on each side, got {(n, m)}")
    return n, m


def _as_index(name: str, value: ArrayLike, shape: tuple[int, ...]) -> AnyArray:
    index = arrays.as_array(name, value)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got {index.dtype}")
    if not arrays.broadcasts_to(index.shape, shape):
        raise ValueError(f"{name} must broadcast to the shape of values, {shape}; got {index.shape}")
    return index


def is_scipy(value: object) -> bool:
    """Without importing SciPy: whoever has such a matrix has done so."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Listing:
    """What is known of a list of pairs before it is traced."""

    source: str  # "Sparse", "BCOO" or "SciPy"
    is_checked: bool = False  # only padding is out of range or repeated
    needs_log: bool = False  # the values are weights among logits: a BCOO's duplicates must add up first


register_node("jaxperm.Listing", Listing, lambda fields: Listing(**fields))


def first_listings(rows: Array, cols: Array) -> Array:
    """`(e,)`: for each entry, the first one with the same row and column."""
    positions = jnp.arange(len(rows), dtype=jnp.int32)
    rows, cols, order = lax.sort((rows, cols, positions), num_keys=2)
    starts_run = (rows != jnp.roll(rows, 1)) | (cols != jnp.roll(cols, 1))
    run_start = lax.cummax(jnp.where(starts_run, positions, 0))
    return jnp.zeros_like(order).at[order].set(order[run_start])
