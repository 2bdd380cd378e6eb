"""Small concrete input is padded on the host to a few shapes, so that a new shape seldom compiles a new program."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxperm._problem import arrays
from jaxperm._problem.arguments import SIDE_OF_FIELD, Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import COLS, ROWS, Pattern
from jaxperm._runtime.compilation import is_eager

# Up to these sizes a call is mostly overhead, so padding costs little. Larger stacks seldom change their shape.
_LEAST_SIDE = 32
_LEAST_EDGES = 256
_MAX_MATRICES = 16
_MAX_ENTRIES = 2**20


def pad_if_small(given: Arguments, *others: object, least_side: int = _LEAST_SIDE) -> Arguments:
    """The arguments themselves, unless padding is worthwhile and they and `others` are concrete."""
    n, m = given.shape
    shape = _bucket(n, least_side), _bucket(m, least_side)
    pair_shape = shape if given.pattern is None else (_bucket(given.pair_shape[0], _LEAST_EDGES),)

    is_movable = all(_is_movable(array) for array in jax.tree.leaves((given, others)))
    is_checked = given.listing is None or given.listing.is_checked
    if is_movable and is_checked and _is_small(given, shape, pair_shape) and is_eager():
        return _pad_arguments(given, shape, pair_shape)
    return given


def _is_movable(array: object) -> bool:
    """A committed array is not: results belong where the input was committed."""
    return arrays.is_readable(array) and not getattr(array, "committed", False)


def _is_small(given: Arguments, shape: tuple[int, int], pair_shape: tuple[int, ...]) -> bool:
    """Whether the stack is, once padded to these shapes."""
    matrices = math.prod(given.batch_shape)
    result_entries = math.prod(shape if given.has_dense_results else pair_shape)
    return 0 < matrices <= _MAX_MATRICES and matrices * max(*shape, result_entries) <= _MAX_ENTRIES


def _bucket(size: int, least: int) -> int:
    """Powers of two, and from eight times the least on also the sizes halfway between them."""
    power = max(least, 1 << max(size - 1, 0).bit_length())
    halfway = 3 * power // 4
    return halfway if power >= 8 * least and size <= halfway else power


def _pad_arguments(given: Arguments, shape: tuple[int, int], pair_shape: tuple[int, ...]) -> Arguments:
    """The new rows and columns are masked, so the result always has both masks."""
    fields: dict[str, Any] = {"weights": pad(given.weights, pair_shape, constant_values=given.absent)}
    for name, side in SIDE_OF_FIELD.items():
        line = getattr(given, name)
        if line is None and name in ("row_mask", "col_mask"):
            line = True
        if line is not None:
            line = np.broadcast_to(line, (*given.batch_shape, given.shape[side]))
            fields[name] = pad(line, (shape[side],))

    if given.pattern is not None:
        rows = pad(given.pattern.rows, pair_shape, constant_values=-1)
        cols = pad(given.pattern.cols, pair_shape, constant_values=-1)
        # An index that was out of range must stay so in the larger shape.
        rows = np.where(rows < given.shape[ROWS], rows, -1)
        cols = np.where(cols < given.shape[COLS], cols, -1)
        fields["pattern"] = Pattern(rows, cols, shape)
    return dataclasses.replace(given, **fields)


def pad(array: AnyArray, shape: tuple[int, ...], **how: Any) -> np.ndarray:
    """Append to the last axes until they have this shape. The keywords are those of `np.pad`."""
    batch_ndim = array.ndim - len(shape)
    widths = [(0, wanted - size) for wanted, size in zip(shape, array.shape[batch_ndim:], strict=True)]
    padded: np.ndarray = np.pad(np.asarray(array), [(0, 0)] * batch_ndim + widths, **how)
    return padded


def crop(array: Array, shape: tuple[int, ...]) -> Array:
    """On the host, since slicing on the device compiles a program for each shape."""
    if not shape or array.shape[-len(shape) :] == shape:
        return array
    window: Any = (..., *map(slice, shape))
    cropped: Array = jax.device_put(np.asarray(array)[window])
    return cropped
