"""The logits that the kernel takes the permanent of: `−|x_i − y_j|² / 2σ²`, or a subkernel's, for each two points."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.problem import nan_unless
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike

Subkernel = Callable[[Array, Array], ArrayLike]

# Up to this dimension, adding coordinates one by one is several times faster than a reduction.
_MAX_UNROLLED_DIMENSION = 8


def log_similarities(
    x: AnyArray,
    y: AnyArray,
    row_mask: AnyArray | None,
    col_mask: AnyArray | None,
    sigma: AnyArray,
    subkernel: Subkernel | None,
) -> Array:
    """`(..., n, m)` logits. What they hold for a masked point means nothing, but is safe to differentiate."""
    if row_mask is not None:
        x = jnp.where(row_mask[..., None], x, 0)
    if col_mask is not None:
        y = jnp.where(col_mask[..., None], y, 0)
    if has_explicit_mesh(x, y):
        batch = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2])
        x = jnp.broadcast_to(x, (*batch, *x.shape[-2:]))
        y = jnp.broadcast_to(y, (*batch, *y.shape[-2:]))
        x, y = shard_alike((x, y), len(batch))
    if subkernel is None:
        return _gaussian(x, y, sigma)
    return _for_each_pair(subkernel, x, y, row_mask, col_mask)


def as_arguments(
    logits: Array, row_mask: AnyArray | None, col_mask: AnyArray | None, unmatched_logit: AnyArray | None
) -> Arguments:
    """The matching problem, in which every point has the same logit of staying unmatched."""
    unmatched = None if unmatched_logit is None else unmatched_logit[..., None]
    return check_arguments(logits, True, row_mask, col_mask, unmatched, unmatched, name="log-similarities")


@compiled
def _gaussian(x: AnyArray, y: AnyArray, sigma: AnyArray) -> Array:
    # Differences, since |x|² + |y|² − 2 x·y cancels for near points far from the origin.
    dimension = x.shape[-1]
    if 0 < dimension <= _MAX_UNROLLED_DIMENSION:
        squared_distances = sum((x[..., :, None, k] - y[..., None, :, k]) ** 2 for k in range(dimension))
    else:
        squared_distances = ((x[..., :, None, :] - y[..., None, :, :]) ** 2).sum(-1)
    factor = -0.5 / sigma**2 + nan_unless(jnp.greater(sigma, 0), sigma.dtype)
    return jnp.multiply(squared_distances, factor[..., None, None])


def _for_each_pair(
    subkernel: Subkernel, x: AnyArray, y: AnyArray, row_mask: AnyArray | None, col_mask: AnyArray | None
) -> Array:
    def logit_of(first: Array, second: Array) -> Array:
        logit = jnp.asarray(subkernel(first, second))
        if logit.shape:
            raise ValueError(f"subkernel must give one number for two points, got shape {logit.shape}")
        return logit

    by_row = x[..., :, None, :]
    by_col = y[..., None, :, :]
    is_real = jnp.ones_like(by_row + by_col, bool)  # (..., n, m, d), with the sharding of both
    if row_mask is not None:
        is_real &= row_mask[..., :, None, None]
    if col_mask is not None:
        is_real &= col_mask[..., None, :, None]
    firsts = jnp.where(is_real, by_row, lax.stop_gradient(by_row))
    seconds = jnp.where(is_real, by_col, lax.stop_gradient(by_col))
    return over_items(logit_of, is_real.ndim - 1)(firsts, seconds)
