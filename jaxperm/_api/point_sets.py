"""The kernel's arguments as callers give them: sets of points, σ, and the weight of staying unmatched."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxperm._api.similarities import Subkernel
from jaxperm._problem import arrays
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.types import ArrayLike


class PointSets(NamedTuple):
    """Sets on the host, padded to the largest."""

    points: np.ndarray  # (sets, n, d)
    mask: np.ndarray | None  # (sets, n), unless all have n points

    @property
    def set_count(self) -> int:
        return len(self.points)

    @property
    def points_per_set(self) -> int:
        return int(self.points.shape[1])

    @property
    def sizes(self) -> np.ndarray:
        return np.full(self.set_count, self.points_per_set) if self.mask is None else self.mask.sum(1)

    def take(self, indices: np.ndarray) -> "PointSets":
        mask = None if self.mask is None else self.mask.take(indices, axis=0)
        return PointSets(self.points.take(indices, axis=0), mask)

    def astype(self, dtype: np.dtype) -> "PointSets":
        return PointSets(self.points.astype(dtype, copy=False), self.mask)


def check_points(
    name: str, value: ArrayLike, mask_name: str = "", mask: ArrayLike | None = None
) -> tuple[AnyArray, AnyArray | None]:
    """`(..., n, d)` points, and their `(..., n)` mask."""
    points = arrays.as_array(name, value)
    if points.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., points, dimensions), got {points.shape}; for scalars add an axis"
        )
    is_real = arrays.as_mask(mask_name, mask, points.shape[-2])
    if is_real is not None:
        arrays.broadcast_batches(**{name: points.shape[:-2], mask_name: is_real.shape[:-1]})
    limit = float(np.finfo(arrays.working_dtype(points)).max)
    masks = [] if is_real is None else [is_real[..., None]]
    arrays.check_entries(name, points, masks, -limit, limit, lambda _: "a coordinate must be finite")
    return points, is_real


def check_pairing(x: AnyArray, y: AnyArray, sigma: ArrayLike, subkernel: Subkernel | None) -> AnyArray:
    """Raise unless the points of x and y can be compared. Returns σ in the dtype to compute in."""
    if x.shape[-1] != y.shape[-1]:
        raise ValueError(f"the points of both sets must have the same dimension, got {x.shape[-1]} and {y.shape[-1]}")
    if subkernel is not None and not callable(subkernel):
        raise TypeError(f"subkernel must be a function of two points, got {subkernel!r}")
    if subkernel is not None and not (isinstance(sigma, int | float) and sigma == 1):
        raise ValueError("sigma belongs to the Gaussian subkernel and would be ignored: build the scale into subkernel")
    return arrays.as_positive("sigma", sigma, arrays.working_dtype(x, y))


def as_unmatched_logit(unmatched: ArrayLike | None) -> AnyArray | None:
    if unmatched is None:
        return None
    weight = arrays.as_array("unmatched", unmatched)
    arrays.check_range("unmatched", weight, lambda x: (x >= 0) & (x < np.inf), "a finite weight, 0 or more")
    return arrays.log(weight)


def as_point_sets(name: str, value: Any) -> PointSets:
    """From one array, or from anything that iterates over sets, such as a list or an array of objects."""
    is_one_array = hasattr(value, "__jax_array__") or (hasattr(value, "dtype") and value.dtype.kind != "O")
    if not is_one_array:
        return _pad_to_largest(_check_each_set(name, value))
    points = _host_points(name, value)
    if points.ndim != 3:
        raise ValueError(f"{name} must have shape (sets, points, dimensions) or be a list of sets, got {points.shape}")
    return PointSets(points, None)


def _host_points(name: str, value: ArrayLike) -> np.ndarray:
    points, _ = check_points(name, value)
    return np.asarray(points)


def _check_each_set(name: str, values: Iterable[ArrayLike]) -> list[np.ndarray]:
    """`(n_k, d)` arrays. An empty list is a set without points, of the others' dimension."""
    given = [arrays.as_array(f"{name}[{k}]", points) for k, points in enumerate(values)]
    dimension = next((points.shape[-1] for points in given if points.ndim > 1), 0)
    empty_set = np.empty((0, dimension), np.float32)
    given = [empty_set if points.shape == (0,) else points for points in given]
    sets = [_host_points(f"{name}[{k}]", points) for k, points in enumerate(given)]
    for k, points in enumerate(sets):
        if points.shape[1:] != (dimension,):
            raise ValueError(f"{name}[{k}] must have shape (points, {dimension}), got {points.shape}")
    return sets


def _pad_to_largest(sets: list[np.ndarray]) -> PointSets:
    if not sets:
        return PointSets(np.empty((0, 0, 0)), None)
    sizes = np.array([len(points) for points in sets])
    mask = np.arange(sizes.max()) < sizes[:, None]
    dimension = sets[0].shape[1]
    padded = np.zeros((*mask.shape, dimension), arrays.working_dtype(*sets))
    padded[mask] = np.concatenate(sets)
    return PointSets(padded, None if mask.all() else mask)
