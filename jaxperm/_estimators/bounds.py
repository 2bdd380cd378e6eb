"""An interval around the true log-permanent."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.outputs import FixedPoint, Outputs
from jaxperm._estimators.scaling import scale_by_support, sinkhorn
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import DEFAULT_TOL, Config, check_config
from jaxperm._problem.diagnostics import checked
from jaxperm._problem.problem import ROWS, Problem, safe_log
from jaxperm._runtime.batching import call_per_item, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings


class Bounds(NamedTuple):
    """`lower <= log per W <= upper`, each `(...,)`."""

    lower: Array
    upper: Array


def _enclose(problem: Problem, bethe: Array, residual: Array) -> tuple[Bounds, Array, tuple[Array, Array]]:
    """The bounds for one square matrix, which of its rows are forced, and the mates in its heaviest matching."""
    scaled, support, best = scale_by_support(problem)
    weights, n = scaled.weights.pairs, len(scaled.weights.pairs)
    stochastic, shift = sinkhorn(scaled.weights)
    together = support.blocks[ROWS][:, None] == support.blocks[ROWS]

    # These hold whatever belief propagation did.
    heaviest = safe_log(jnp.where(best.chosen.pairs, weights, 1)).sum()
    lower = scaled.restore(jnp.maximum(heaviest, shift + _van_der_waerden(stochastic.pairs, together)))
    upper = scaled.restore(shift + _soules(stochastic.pairs))

    # per_B <= per <= 2^(k/2) per_B for each block of k rows, and a block of one row is exact.
    forced = together.sum(1) == 1
    settled = residual <= DEFAULT_TOL[weights.dtype]
    width = (~forced).sum(dtype=weights.dtype) * math.log(2) / 2
    lower = jnp.where(settled & (bethe - residual > lower), bethe - residual, lower)
    upper = jnp.where(settled & (bethe + width + residual < upper), bethe + width + residual, upper)

    size = jnp.abs(jnp.nan_to_num(lax.stop_gradient(upper))) + jnp.abs(lax.stop_gradient(shift)) + n
    rounding = 4 * jnp.finfo(weights.dtype).eps * size
    return Bounds(lower - rounding, upper + rounding), forced, best.mates


def _van_der_waerden(matrix: Array, together: Array) -> Array:
    """A doubly stochastic block of k rows has a permanent of k! / k^k or more. `together` marks rows of one block.

    One whose columns sum to 1 and whose rows lack e in all is at least 1 − e times a doubly stochastic one, by Hall's
    condition.
    """
    sizes = together.sum(1, dtype=matrix.dtype)
    lack = jnp.where(together, lax.stop_gradient(jnp.maximum(1 - matrix.sum(1), 0)), 0).sum(1)
    return (lax.lgamma(sizes + 1) / sizes - jnp.log(sizes) + jnp.log1p(-jnp.minimum(lack, 1))).sum()


def _soules(matrix: Array) -> Array:
    """Brégman's bound Π_i (d_i!)^(1/d_i) for 0/1 matrices, extended by Soules to rows sorted by weight."""
    n = len(matrix)
    roots = np.exp([math.lgamma(k + 1) / k for k in range(1, n + 1)])
    steps = np.diff(roots, prepend=0)[::-1].astype(matrix.dtype)
    order = call_per_item(jnp.argsort, lax.stop_gradient(matrix))
    return jnp.log((jnp.take_along_axis(matrix, order, 1) * steps).sum(1)).sum()


def bethe_and_bounds(arguments: Arguments, config: Config, outputs: Outputs) -> tuple[FixedPoint, Bounds, Array, Any]:
    problem = arguments.square_problem()
    if config.init is not None and arguments.pattern is not None:
        listed = arguments.problem()
        config = dataclasses.replace(
            config, init=listed.scatter(jnp.broadcast_to(config.init, listed.edges.pairs.shape), 0)
        )
    point = fixed_point(problem, config, outputs)
    return point, *_enclose_each(problem, point.value, point.residual)


@compiled
def _enclose_each(problem: Problem, bethe: Array, residual: Array) -> tuple[Bounds, Array, Any]:
    return over_items(_enclose, bethe.ndim)(problem, bethe, residual)


@with_default_settings
def log_permanent_bounds(
    weights: Any,
    *,
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    damping: Any = 0.0,
    init: Any = None,
) -> Bounds:
    """An interval that holds the true log-permanent of each square matrix, in O(n³).

    It is the overlap of two. One runs from the Bethe value to that plus `(k/2) log 2`, for k rows that are not forced.
    The other runs from van der Waerden's bound to Brégman and Soules's on the Sinkhorn-scaled matrix, and stands alone
    where belief propagation stopped short of the default tolerance. The arguments are those of `solve`.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> lower, upper = jaxperm.log_permanent_bounds(jnp.ones((10, 10)))
        >>> print(f"{lower:.2f} {upper:.2f}")  # log 10! is 15.10
        15.10 15.10

    References:
        Gurvits, arXiv:1106.2844. Anari and Rezaei, arXiv:1811.02933.
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask)
    arguments.require_square("log_permanent_bounds")
    point, bounds, *_ = bethe_and_bounds(
        arguments, check_config(arguments, "bethe", tol, max_iter, damping, init), Outputs()
    )
    return checked(bounds, point.converged)
