"""Sparse matrices as callers bring them (`Sparse`, JAX's BCOO and BCSR, and SciPy's) become one list of pairs.

Concrete indices are checked on the host, where a fault raises. The others are checked by `clean`, where it gives NaN.
A BCOO has no faults: by its own rules duplicates add up, and entries out of range are dropped.
"""

import dataclasses
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._problem import arrays
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Pattern, nan_unless
from jaxperm._problem.sparse import Listing, MatrixLike, SciPyMatrix, Sparse, first_listings, is_scipy
from jaxperm._runtime.batching import call_per_item, over_items
from jaxperm._runtime.trees import map_arrays

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


class Entries(NamedTuple):
    values: AnyArray  # (..., n, m), or (..., e) with a pattern
    pattern: Pattern | None = None
    listing: Listing | None = None


def as_entries(name: str, matrix: MatrixLike, forbidden: float) -> Entries:
    """A dense or sparse matrix, with its indices checked. `forbidden` stands for a pair that is not stored."""
    if is_scipy(matrix):
        return _from_scipy(name, matrix, forbidden)
    jax_sparse = sys.modules.get("jax.experimental.sparse")  # whoever has such a matrix has imported it
    if jax_sparse and isinstance(matrix, jax_sparse.BCOO | jax_sparse.BCSR):
        bcoo = matrix.to_bcoo() if isinstance(matrix, jax_sparse.BCSR) else matrix
        return _from_sparse(_bcoo_to_sparse(name, bcoo), Listing("BCOO"), forbidden)
    if isinstance(matrix, Sparse):
        return _from_sparse(matrix, Listing("Sparse"), forbidden)
    return Entries(arrays.as_array(name, matrix))


def _from_scipy(name: str, matrix: SciPyMatrix, forbidden: float) -> Entries:
    """An array that does not have two axes becomes dense."""
    if matrix.ndim == 2:
        return _from_sparse(Sparse.from_scipy(matrix), Listing("SciPy", is_checked=True), forbidden)
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    dense = np.full(entries.shape, forbidden, np.result_type(entries.dtype, np.float32))
    dense[entries.coords] = entries.data
    return Entries(arrays.as_array(name, dense))


def _from_sparse(given: Sparse, listing: Listing, forbidden: float) -> Entries:
    matrix = Sparse(given.values, given.rows, given.cols, given.shape)  # a tree map may have changed the leaves
    pattern = Pattern(matrix.rows, matrix.cols, matrix.shape)
    indices_as_given = matrix._as_given or given._as_given or [matrix.rows, matrix.cols]
    listing = _check_indices(arrays.without_derivatives(matrix.values), pattern, listing, forbidden, indices_as_given)
    return Entries(matrix.values, pattern, listing)


def _bcoo_to_sparse(name: str, matrix: "BCOO") -> Sparse:
    if matrix.n_sparse != 2 or matrix.n_dense:
        raise ValueError(
            f"{name} must be sparse in its last two axes alone, with any others as n_batch: "
            "see jax.experimental.sparse.bcoo_update_layout"
        )
    *batch, n, m = matrix.shape
    values = jnp.broadcast_to(matrix.data, (*batch, matrix.nse))
    indices = np.asarray(matrix.indices) if arrays.is_readable(matrix.indices) else matrix.indices
    rows = arrays.as_int32(indices[..., 0])
    cols = arrays.as_int32(indices[..., 1])
    return Sparse(values, rows + (rows < 0) * n, cols + (cols < 0) * m, (n, m))  # negative indices count from the end


def in_range(pattern: Pattern) -> AnyArray:
    """`(..., e)` which entries lie within the matrix."""
    n, m = pattern.shape
    is_inside: AnyArray = (pattern.rows >= 0) & (pattern.rows < n) & (pattern.cols >= 0) & (pattern.cols < m)
    return is_inside


def _check_indices(
    values: AnyArray, pattern: Pattern, listing: Listing, forbidden: float, indices_as_given: Sequence[AnyArray]
) -> Listing:
    """Raise for a concrete entry that is out of range or listed twice, unless it is padding or from a BCOO."""
    if listing.is_checked or not arrays.is_readable(pattern):
        return listing
    pattern = map_arrays(np.asarray, pattern)
    m = pattern.shape[1]
    is_inside = np.asarray(in_range(pattern))

    can_raise = listing.source == "Sparse" and arrays.is_readable(values)
    if can_raise:
        is_entry = np.asarray(values) != forbidden  # and not padding
    elif listing.source == "BCOO":
        is_entry = is_inside
    else:
        is_entry = np.ones(values.shape, bool)
    is_outside = is_entry & ~is_inside

    # Each pair has one key. Padding gets negative keys, no two alike.
    padding_keys = -1 - np.arange(is_entry.shape[-1])
    keys = np.where(is_entry, pattern.rows.astype(np.int64) * m + pattern.cols, padding_keys)
    sorted_keys = np.sort(keys)
    is_repeat = sorted_keys[..., 1:] == sorted_keys[..., :-1]
    if not (is_outside.any() or is_repeat.any()):
        return dataclasses.replace(listing, is_checked=True)
    if not can_raise:
        return listing

    rule = f"only padding, of value {forbidden:g}, may be"
    if is_outside.any():
        entry = tuple(np.argwhere(is_outside)[0].tolist())
        pair = tuple(int(np.broadcast_to(index, values.shape)[entry]) for index in indices_as_given)
        raise ValueError(f"entry {list(entry)} is at {pair}, out of range for shape {pattern.shape}: {rule}")
    *matrix, position = np.argwhere(is_repeat)[0].tolist()
    key = sorted_keys[(*matrix, position)]
    first, second = np.flatnonzero(keys[tuple(matrix)] == key)[:2].tolist()
    raise ValueError(
        f"pair {divmod(int(key), m)} is listed twice, as entries {[*matrix, first]} and {[*matrix, second]}: {rule}"
    )


def clean(values: Array, pattern: Pattern, listing: Listing, forbidden: float) -> tuple[Array, Pattern]:
    """Bring all indices into range. What the host could not check is checked here, and gives NaN if it is wrong."""
    n, m = pattern.shape
    is_inside = jnp.asarray(in_range(pattern))
    rows = jnp.clip(pattern.rows, 0, max(n - 1, 0))
    cols = jnp.clip(pattern.cols, 0, max(m - 1, 0))
    pattern = Pattern(rows, cols, pattern.shape)
    batch_ndim = values.ndim - 1

    if listing.is_checked:
        return jnp.where(is_inside, values, forbidden), pattern
    if listing.source == "BCOO":
        sums, is_repeat = over_items(_sum_duplicates, batch_ndim)(values, rows, cols, is_inside)
        return jnp.where(is_inside & ~is_repeat, sums, forbidden), pattern

    is_entry = values != forbidden
    _, is_repeat = over_items(_find_duplicates, batch_ndim)(rows, cols, is_entry)
    is_faulty = is_repeat | (is_entry & ~is_inside)
    is_valid = ~is_faulty.any(-1, keepdims=True)
    return jnp.where(is_inside, values, forbidden) + nan_unless(is_valid, values.dtype), pattern


def _find_duplicates(rows: Array, cols: Array, is_entry: Array) -> tuple[Array, Array]:
    """For each entry of one matrix, the first listing of its pair, and whether that is an earlier one."""
    first = call_per_item(first_listings, jnp.where(is_entry, rows, -1), cols)
    return first, is_entry & (first != jnp.arange(len(first)))


def _sum_duplicates(values: Array, rows: Array, cols: Array, is_entry: Array) -> tuple[Array, Array]:
    """For one matrix, each pair's sum at its first listing, and which entries are later listings."""
    first, is_repeat = _find_duplicates(rows, cols, is_entry)
    return jnp.zeros_like(values).at[first].add(jnp.where(is_entry, values, 0)), is_repeat
