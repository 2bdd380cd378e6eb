"""Small concrete input is padded on the host to a few shapes, so that a new shape seldom compiles a new program."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arguments import LINES, Arguments
from jaxperm._problem.config import Config
from jaxperm._problem.problem import COLS, ROWS, Pattern

# Up to these sizes a call is mostly overhead, so padding costs little. Larger stacks seldom change their shape.
_LEAST_SIDE, _LEAST_EDGES = 32, 256
_MAX_MATRICES, _MAX_ENTRIES = 16, 2**20


@dataclasses.dataclass(frozen=True)
class Padding:
    """`arguments` are what to solve. The methods pad what goes with them, and crop the results."""

    arguments: Arguments
    original: Arguments

    def config(self, config: Config) -> Config:
        if config.init is None or self.arguments is self.original:
            return config
        return dataclasses.replace(config, init=_pad(config.init, self.arguments.pair_shape, mode="edge"))

    def assignment(self, assignment: Any) -> Any:
        """A column of the padding is masked, and so as wrong as one out of range."""
        if self.arguments is self.original:
            return assignment
        return _pad(assignment, self.arguments.shape[:1], constant_values=-1)

    def crop_pairs(self, pairs: Any) -> Any:
        return _crop(pairs, self.original.shape if self.original.has_dense_results else self.original.pair_shape)

    def crop_line(self, line: Any, side: int) -> Any:
        return _crop(line, (self.original.shape[side],))


def pad(given: Arguments, *others: Any, allowed: bool = True) -> Padding:
    """Pad if that is allowed and worthwhile, and if `others` are concrete too."""
    shape = tuple(_bucket(size, _LEAST_SIDE) for size in given.shape)
    pair_shape = shape if given.pattern is None else (_bucket(given.pair_shape[0], _LEAST_EDGES),)
    count, sizes = math.prod(given.batch_shape), (*shape, math.prod(shape if given.has_dense_results else pair_shape))
    is_free = all(map(_is_free, jax.tree.leaves((given, others))))  # results belong where the input was committed
    is_small = is_free and 0 < count <= _MAX_MATRICES and count * max(sizes) <= _MAX_ENTRIES
    is_checked = given.listing is None or given.listing.is_checked
    if not (allowed and is_small and is_checked):
        return Padding(given, given)

    fields: dict[str, Any] = {"weights": _pad(given.weights, pair_shape, constant_values=given.absent)}
    for name, side in LINES.items():
        line = getattr(given, name)
        if line is not None or name.endswith("mask"):
            line = np.broadcast_to(True if line is None else line, (*given.batch_shape, given.shape[side]))
            fields[name] = _pad(line, (shape[side],), constant_values=0)
    if given.pattern is not None:
        indices = (_pad(index, pair_shape, constant_values=-1) for index in (given.pattern.rows, given.pattern.cols))
        rows, cols = (np.where(index < size, index, -1) for index, size in zip(indices, given.shape, strict=True))
        fields["pattern"] = Pattern(rows, cols, (shape[ROWS], shape[COLS]))
    return Padding(dataclasses.replace(given, **fields), given)


def pad_for(config: Config, given: Arguments, *others: Any) -> Padding:
    """The exact method is not padded, since each padded line would double its cost."""
    return pad(given, config, *others, allowed=not config.is_exact)


def _is_free(array: Any) -> bool:
    return arrays.is_readable(array) and not getattr(array, "committed", False)


def _bucket(size: int, least: int) -> int:
    """Powers of two, and from eight times the least on also the sizes halfway between them."""
    power = max(least, 1 << max(size - 1, 0).bit_length())
    return 3 * power // 4 if power >= 8 * least and 4 * size <= 3 * power else power


def _pad(array: Any, shape: tuple[int, ...], **how: Any) -> np.ndarray:
    array = np.asarray(array)
    extra = [(0, size - now) for size, now in zip(shape, array.shape[-len(shape) :], strict=True)]
    return np.pad(array, [(0, 0)] * (array.ndim - len(shape)) + extra, **how)


def _crop(array: Any, shape: tuple[int, ...]) -> Any:
    """On the host, since slicing on the device compiles a program for each shape."""
    if array.shape[-len(shape) :] == shape:
        return array
    window: Any = (..., *map(slice, shape))
    return jax.device_put(np.asarray(array)[window]) if arrays.is_readable(array) else array[window]
