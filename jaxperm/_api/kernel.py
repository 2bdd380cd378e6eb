"""The permanent kernel between two point sets."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._api.matching import log_partition
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import check_config, require_plain_numbers
from jaxperm._problem.diagnostics import checked
from jaxperm._problem.padding import pad_for
from jaxperm._problem.problem import nan_unless
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike

Subkernel = Callable[[Array, Array], Any]

# Up to this dimension, adding coordinates one by one is several times faster than a reduction.
_MAX_UNROLLED_DIMENSION = 8


@with_default_settings
def log_kernel(
    x: Any,
    y: Any,
    sigma: Any = 1.0,
    *,
    subkernel: Subkernel | None = None,
    method: str = "bethe",
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched: Any = None,
    fraction: Any = 1.0,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Array:
    """The log-permanent of the similarities `exp(−|x_i − y_j|² / 2σ²)`, which no order of the points changes.

    It is differentiable in the points and in σ. Of two sets of unequal size, the smaller is matched in full,
    unless `unmatched` is given.

    Args:
        x: `(..., n, d)` points.
        y: `(..., m, d)` points.
        sigma: positive, broadcast to the batch.
        subkernel: replaces the Gaussian, and σ with it. It takes two points `(d,)` and gives their log-similarity.
        row_mask: `(..., n)` which points of `x` are real.
        col_mask: `(..., m)` which points of `y` are.
        unmatched: the weight at which any point may stay unmatched, broadcast to the batch. Give 1 for sets of unequal
            size: the exact kernel is then positive semidefinite. The other arguments are those of `Matching`.

    Example:
        >>> import jaxperm
        >>> x = [[0.0, 0.0], [5.0, 0.0]]
        >>> print(f"{jaxperm.log_kernel(x, [[5.0, 1.0], [0.0, 1.0]]):.3f}")  # two steps of length σ
        -1.000

    Reference:
        Huang and Jebara, arXiv:0908.1769, section 4.3.
    """
    (x, row_mask), (y, col_mask) = (
        check_points("x", x, "row_mask", row_mask),
        check_points("y", y, "col_mask", col_mask),
    )
    sigma = check_pairing(x, y, sigma, subkernel)
    unmatched = check_unmatched(unmatched)
    arrays.broadcast_batches(x=x.shape[:-2], y=y.shape[:-2], sigma=sigma.shape, unmatched=np.shape(unmatched))
    logits = similarities(
        arrays.narrow(x, sigma.dtype), arrays.narrow(y, sigma.dtype), row_mask, col_mask, sigma, subkernel
    )
    arguments = as_arguments(logits, row_mask, col_mask, unmatched, fraction)
    require_plain_numbers(tol, max_iter)
    config = check_config(arguments, method, tol, max_iter)
    return checked(*log_partition(pad_for(config, arguments).arguments, config))


def check_unmatched(weight: Any) -> AnyArray | None:
    """The logit of staying unmatched."""
    if weight is None:
        return None
    weight = arrays.as_array("unmatched", weight)
    arrays.check_range("unmatched", weight, lambda x: (x >= 0) & (x < np.inf), "a finite weight, 0 or more")
    return arrays.log(weight)


def as_arguments(logits: Array, row_mask: Any, col_mask: Any, unmatched: AnyArray | None, fraction: Any) -> Arguments:
    line = None if unmatched is None else unmatched[..., None]
    return check_arguments(logits, True, row_mask, col_mask, line, line, fraction, name="log-similarities")


def check_points(name: str, value: Any, mask_name: str = "", mask: Any = None) -> tuple[AnyArray, AnyArray | None]:
    points = arrays.as_array(name, value)
    if points.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., points, dimensions), got {points.shape}; for scalars add an axis"
        )
    mask = arrays.as_mask(mask_name, mask, points.shape[-2])
    if mask is not None:
        arrays.broadcast_batches(**{name: points.shape[:-2], mask_name: mask.shape[:-1]})
    limit = float(np.finfo(arrays.working_dtype(points)).max)
    masks = [] if mask is None else [mask[..., None]]
    arrays.check_entries(name, points, masks, -limit, limit, lambda _: "a coordinate must be finite")
    return points, mask


def check_pairing(x: AnyArray, y: AnyArray, sigma: Any, subkernel: Any) -> AnyArray:
    """Returns σ in the dtype to compute in."""
    if x.shape[-1] != y.shape[-1]:
        raise ValueError(f"the points of both sets must have one dimension, got {x.shape[-1]} and {y.shape[-1]}")
    if subkernel is not None and not callable(subkernel):
        raise TypeError(f"subkernel must be a function of two points, got {subkernel!r}")
    if subkernel is not None and not (isinstance(sigma, int | float) and sigma == 1):
        raise ValueError("sigma belongs to the Gaussian subkernel and would be ignored: build the scale into subkernel")
    return arrays.as_positive("sigma", sigma, arrays.working_dtype(x, y))


def similarities(x: Any, y: Any, row_mask: Any, col_mask: Any, sigma: Any, subkernel: Subkernel | None) -> Array:
    """`(..., n, m)` logits. What they hold for a masked point means nothing, but is safe to differentiate."""
    x, y = (p if mask is None else jnp.where(mask[..., None], p, 0) for p, mask in ((x, row_mask), (y, col_mask)))
    if has_explicit_mesh(x, y):
        batch = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2])
        x, y = shard_alike(tuple(jnp.broadcast_to(p, (*batch, *p.shape[-2:])) for p in (x, y)), len(batch))
    if subkernel is None:
        return _gaussian(x, y, sigma)

    def pair(a: Array, b: Array) -> Array:
        logit = jnp.asarray(subkernel(a, b))
        if logit.shape:
            raise ValueError(f"subkernel must give one number for two points, got shape {logit.shape}")
        return logit

    a, b = x[..., :, None, :], y[..., None, :, :]
    real = jnp.ones_like(a + b, bool)  # with the sharding of both
    if row_mask is not None:
        real &= row_mask[..., :, None, None]
    if col_mask is not None:
        real &= col_mask[..., None, :, None]
    return over_items(pair, real.ndim - 1)(*(jnp.where(real, p, lax.stop_gradient(p)) for p in (a, b)))


@compiled
def _gaussian(x: Array, y: Array, sigma: Array) -> Array:
    # Differences, since |x|² + |y|² − 2 x·y cancels for near points far from the origin.
    if 0 < x.shape[-1] <= _MAX_UNROLLED_DIMENSION:
        squares = sum((x[..., :, None, k] - y[..., None, :, k]) ** 2 for k in range(x.shape[-1]))
    else:
        squares = ((x[..., :, None, :] - y[..., None, :, :]) ** 2).sum(-1)
    factor = -0.5 / sigma**2 + nan_unless(sigma > 0, sigma.dtype)
    return squares * factor[..., None, None]
