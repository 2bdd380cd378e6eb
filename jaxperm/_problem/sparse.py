"""Sparse matrices as callers bring them: `Sparse`, JAX's BCOO and BCSR, and SciPy's."""

import dataclasses
import operator
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem import arrays
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Pattern, nan_unless
from jaxperm._runtime.batching import call_per_item, over_items
from jaxperm._runtime.export import register_node

MAX_DENSE_ENTRIES = 2**28  # of one matrix: a gibibyte in float32


@jax.tree_util.register_pytree_node_class
class Sparse:
    """Matrices given by a list of their allowed pairs. It is a pytree with a static `shape`.

    A pair that is not listed is forbidden, whether the values are weights, logits or costs. Marginals, messages and
    gradients have the shape of `values`, in its order. To pad a batch, add entries of weight 0 (logit -inf, cost +inf)
    at any index. Other entries must be in range and listed once.

    Args:
        values: `(..., e)`. Leading axes are a batch.
        rows, cols: integers that broadcast to `values`. They may be traced.
        shape: `(n, m)`.

    Example:
        >>> import jaxperm
        >>> matrix = jaxperm.Sparse([1.0, 3.0, 5.0], rows=[0, 0, 1], cols=[0, 1, 2], shape=(2, 3))
        >>> print(jaxperm.marginals(matrix).round(2))
        [0.25 0.75 1.  ]
    """

    values: Any
    rows: Any
    cols: Any
    shape: tuple[int, int]
    _as_given: Any = None  # host indices before they were narrowed to int32, for error messages

    def __init__(self, values: Any, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        self.values, self.shape = arrays.as_array("values", values), _as_shape(shape)
        if not self.values.ndim:
            raise ValueError("values must have shape (..., e), got a scalar")
        given = [_as_index(name, x, self.values.shape) for name, x in (("rows", rows), ("cols", cols))]
        self.rows, self.cols = (arrays.broadcast_to(arrays.as_int32(x), self.values.shape) for x in given)
        if arrays.is_readable(given) and any(x.dtype != np.int32 and arrays.exceeds_int32(x) for x in given):
            self._as_given = given

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        """The stored entries of a SciPy sparse matrix, row by row, with duplicates added up. A stored 0 is kept.

        Two formats cannot tell a stored 0 from filler. Every place on a diagonal of a DIA matrix counts as stored, and
        no 0 in the blocks of a BSR matrix does.
        """
        if not is_scipy(matrix) or matrix.ndim != 2:
            raise TypeError(f"from_scipy takes a SciPy sparse matrix with two axes, got {type(matrix).__name__}")
        entries = _stored_entries(matrix).tocsr(copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        return cls(entries.data, entries.row, entries.col, entries.shape)

    def tree_flatten(self) -> tuple[tuple[Any, Any, Any], tuple[int, int]]:
        return (self.values, self.rows, self.cols), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, int], children: tuple[Any, Any, Any]) -> "Sparse":
        matrix = object.__new__(cls)
        (matrix.values, matrix.rows, matrix.cols), matrix.shape = children, shape
        return matrix

    def __repr__(self) -> str:
        return f"Sparse(values of shape {getattr(self.values, 'shape', None)}, shape={self.shape})"


register_node("jaxperm.Sparse", Sparse, tuple)


def _stored_entries(matrix: Any) -> Any:
    """SciPy's own conversions drop the zeros of a diagonal, and keep the filler of a block."""
    if matrix.format == "dia":
        places = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
        entries = type(matrix)((places, matrix.offsets), matrix.shape).tocoo()
        entries.data = matrix.data.ravel()[entries.data - 1]
        return entries
    if matrix.format == "bsr" and matrix.blocksize != (1, 1):
        matrix = matrix.tocoo(copy=True)
        matrix.eliminate_zeros()
    return matrix


def _as_shape(shape: Any) -> tuple[int, int]:
    try:
        n, m = map(operator.index, shape)
    except (TypeError, ValueError):
        raise TypeError(f"shape must be two integers (n, m), and static under jit; got {shape!r}") from None
    if not (0 <= n < 2**30 and 0 <= m < 2**30):
        raise ValueError(f"shape must be between 0 and 2**30 - 1 on each side, got {(n, m)}")
    return n, m


def _as_index(name: str, value: Any, shape: tuple[int, ...]) -> AnyArray:
    index = arrays.as_array(name, value)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got {index.dtype}")
    if not arrays.broadcasts_to(index.shape, shape):
        raise ValueError(f"{name} must broadcast to the shape of values, {shape}; got {index.shape}")
    return index


def is_scipy(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Listing:
    """What is known of a list of pairs before it is traced."""

    source: str  # "Sparse", "BCOO" or "SciPy"
    is_checked: bool = False  # only padding is out of range or repeated
    needs_log: bool = False  # the values are weights among logits: a BCOO's duplicates must add up first


register_node("jaxperm.Listing", Listing, lambda fields: Listing(**fields))


class Entries(NamedTuple):
    values: AnyArray
    pattern: Pattern | None = None
    listing: Listing | None = None


def as_entries(name: str, value: Any, forbidden: float) -> Entries:
    """A dense or sparse matrix, with its indices checked. `forbidden` stands for a pair that is not stored."""
    source, jax_sparse = "Sparse", sys.modules.get("jax.experimental.sparse")
    if is_scipy(value) and value.ndim != 2:
        value = arrays.scipy_to_dense(value, forbidden)
    elif is_scipy(value):
        value, source = Sparse.from_scipy(value), "SciPy"
    elif jax_sparse and isinstance(value, jax_sparse.BCOO | jax_sparse.BCSR):
        value, source = _from_bcoo(name, value.to_bcoo() if isinstance(value, jax_sparse.BCSR) else value), "BCOO"
    if not isinstance(value, Sparse):
        return Entries(arrays.as_array(name, value))
    own = Sparse(value.values, value.rows, value.cols, value.shape)  # a tree map may have changed the leaves
    pattern, listing = Pattern(own.rows, own.cols, own.shape), Listing(source, source == "SciPy")
    shown = own._as_given or value._as_given or (own.rows, own.cols)
    return Entries(own.values, pattern, _check_indices(own.values, pattern, listing, forbidden, shown))


def _from_bcoo(name: str, matrix: Any) -> Sparse:
    if matrix.n_sparse != 2 or matrix.n_dense:
        raise ValueError(
            f"{name} must be sparse in its last two axes alone, with any others as n_batch: "
            "see jax.experimental.sparse.bcoo_update_layout"
        )
    data = jnp.broadcast_to(matrix.data, (*matrix.shape[:-2], matrix.nse))
    indices = np.asarray(matrix.indices) if arrays.is_readable(matrix.indices) else matrix.indices
    rows, cols = (arrays.as_int32(indices[..., k]) for k in (0, 1))
    return Sparse(data, rows + (rows < 0) * matrix.shape[-2], cols + (cols < 0) * matrix.shape[-1], matrix.shape[-2:])


def in_range(pattern: Pattern) -> Any:
    return (
        (pattern.rows >= 0)
        & (pattern.rows < pattern.shape[0])
        & (pattern.cols >= 0)
        & (pattern.cols < pattern.shape[1])
    )


def _check_indices(values: AnyArray, pattern: Pattern, listing: Listing, forbidden: float, shown: Any) -> Listing:
    """Raise for a concrete entry that is out of range or listed twice, unless it is padding or from a BCOO."""
    if listing.is_checked or not arrays.is_readable(pattern):
        return listing
    pattern = jax.tree.map(np.asarray, pattern)
    is_known = listing.source == "Sparse" and arrays.is_readable(values)
    counts = np.asarray(values) != forbidden if is_known else np.ones(values.shape, bool)
    outside = counts & ~in_range(pattern)
    if listing.source == "BCOO":
        counts, outside = ~outside, np.zeros((), bool)
    keys = np.where(
        counts, pattern.rows.astype(np.int64) * pattern.shape[1] + pattern.cols, -1 - np.arange(counts.shape[-1])
    )
    ordered = np.sort(keys)
    repeats = ordered[..., 1:] == ordered[..., :-1]
    if not (outside.any() or repeats.any()):
        return dataclasses.replace(listing, is_checked=True)
    if not is_known:
        return listing
    padding = f"only padding, of value {forbidden:g}, may be"
    if outside.any():
        where = tuple(np.argwhere(outside)[0].tolist())
        pair = tuple(int(np.broadcast_to(index, values.shape)[where]) for index in shown)
        raise ValueError(f"entry {list(where)} is at {pair}, out of range for shape {pattern.shape}: {padding}")
    *matrix, place = np.argwhere(repeats)[0].tolist()
    key = ordered[(*matrix, place)]
    first, second = ([*matrix, k] for k in np.flatnonzero(keys[tuple(matrix)] == key)[:2].tolist())
    raise ValueError(
        f"pair {divmod(int(key), pattern.shape[1])} is listed twice, as entries {first} and {second}: {padding}"
    )


def clean(values: Array, pattern: Pattern, listing: Listing, forbidden: float) -> tuple[Array, Pattern]:
    """Bring all indices into range. What the host could not check is checked here, and gives NaN if it is wrong."""
    inside = in_range(pattern)
    rows, cols = (jnp.clip(pattern.index(side), 0, max(size - 1, 0)) for side, size in enumerate(pattern.shape))
    pattern = Pattern(rows, cols, pattern.shape)
    if listing.is_checked:
        return jnp.where(inside, values, forbidden), pattern
    adds_up, counts = listing.source == "BCOO", values != forbidden

    def merge(values: Array, rows: Array, cols: Array, counts: Array) -> tuple[Array, Array]:
        first = call_per_item(first_listings, jnp.where(counts, rows, -1), cols)
        is_repeat = counts & (first != jnp.arange(len(first)))
        if not adds_up:
            return values, is_repeat
        return jnp.zeros_like(values).at[first].add(jnp.where(counts, values, 0)), is_repeat

    merged, is_repeat = over_items(merge, values.ndim - 1)(
        values, pattern.rows, pattern.cols, inside if adds_up else counts
    )
    if adds_up:
        return jnp.where(inside & ~is_repeat, merged, forbidden), pattern
    is_right = ~(is_repeat | (counts & ~inside)).any(-1, keepdims=True)
    return jnp.where(inside, values, forbidden) + nan_unless(is_right, values.dtype), pattern


def first_listings(rows: Array, cols: Array) -> Array:
    """For each entry, the first one with the same row and column."""
    places = jnp.arange(len(rows), dtype=jnp.int32)
    rows, cols, order = lax.sort((rows, cols, places), num_keys=2)
    is_new = (rows != jnp.roll(rows, 1)) | (cols != jnp.roll(cols, 1))
    return jnp.zeros_like(order).at[order].set(order[lax.cummax(jnp.where(is_new, places, 0))])
