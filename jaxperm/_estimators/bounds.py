"""An interval around the true log-permanent: the tightest of these bounds.

per_B W <= per W <= 2^(k/2) per_B W     for a block of k rows (Gurvits, arXiv:1106.2844; Anari and Rezaei,
                                        arXiv:1811.02933), where per_B is the Bethe permanent
k! / k^k <= per P                       van der Waerden's, for a block of the Sinkhorn-scaled matrix P
per P <= Brégman and Soules's bound
per W <= Brégman's bound                which is the tighter for a sparse matrix of zeros and ones
the heaviest matching <= per W
"""

from __future__ import annotations  # so that `help` shows the aliases by name

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._bp.converged.config import DEFAULT_TOL, Config, check_config
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._estimators.scaling import scale_by_sinkhorn, scale_by_support
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import HEADROOM, rounded, saturated
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import warn_if_unconverged
from jaxperm._problem.problem import ROWS, Problem, safe_log
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.batching import call_per_item, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings

_ROUNDING = 4  # each bound is widened by this many units in the last place of the terms that it adds up


class Bounds(NamedTuple):
    """An interval that holds the true log-permanent: `lower <= log per W <= upper`.

    Attributes:
        lower: `(...,)` the lower bound.
        upper: `(...,)` the upper bound.
    """

    lower: Array
    upper: Array


class Enclosure(NamedTuple):
    """The bounds, and what was learnt of the matrix on the way."""

    bounds: Bounds
    is_forced: Array  # (..., n) whether the row has the same column in every matching
    mates: tuple[Array, Array]  # (..., n) each, in the maximum-weight matching


def bethe_and_bounds(arguments: Arguments, config: Config, outputs: Outputs) -> tuple[FixedPoint, Enclosure]:
    problem = arguments.square_problem()
    point = converge(problem, config.made_dense(arguments), outputs)
    return point, _enclose_each(problem, point.value, point.residual)


@compiled
def _enclose_each(problem: Problem, bethe: Array, residual: Array) -> Enclosure:
    return over_items(_enclose, bethe.ndim)(problem, bethe, residual)


def _enclose(problem: Problem, bethe: Array, residual: Array) -> Enclosure:
    """For one square matrix, with its Bethe value and the residual at which belief propagation stopped."""
    scaled, support, best = scale_by_support(problem)
    weights = scaled.weights.pairs
    stochastic, shift = scale_by_sinkhorn(scaled.weights)
    same_block = support.blocks[ROWS][:, None] == support.blocks[ROWS]

    # These hold whatever belief propagation did.
    heaviest = safe_log(jnp.where(best.chosen.pairs, weights, 1)).sum()
    lower = scaled.restore(jnp.maximum(heaviest, shift + _van_der_waerden(stochastic.pairs, same_block)))
    upper = scaled.restore(shift + _bregman_soules(stochastic.pairs))

    # For a block of one row the Bethe value is exact.
    is_forced = same_block.sum(1) == 1
    has_converged = residual <= DEFAULT_TOL[weights.dtype]
    bethe_gap = (~is_forced).sum(dtype=weights.dtype) * math.log(2) / 2
    bethe_lower = bethe - residual
    bethe_upper = bethe + bethe_gap + residual
    lower = jnp.where(has_converged & (bethe_lower > lower), bethe_lower, lower)
    upper = jnp.where(has_converged & (bethe_upper < upper), bethe_upper, upper)

    magnitude = jnp.abs(jnp.nan_to_num(lax.stop_gradient(upper))) + jnp.abs(lax.stop_gradient(shift)) + len(weights)
    rounding = _ROUNDING * jnp.finfo(weights.dtype).eps * magnitude
    lower, upper = lower - rounding, upper + rounding

    kept_logits = jnp.where(weights > 0, problem.in_logits().edges.pairs, -jnp.inf)
    unscaled_upper = _unscaled_bound(jnp.where(jnp.isfinite(scaled.offset), kept_logits, 0))
    return Enclosure(Bounds(lower, jnp.where(unscaled_upper < upper, unscaled_upper, upper)), is_forced, best.mates)


def _unscaled_bound(logits: Array) -> Array:
    """Brégman's bound for `exp(logits)`, with a margin for its own rounding.

    With each row's maximum scaled to 1, `_bregman_soules` is largest if the row's sum is made up of ones. That spares
    its sort, which would double the time of the bounds.
    """
    logits = rounded(logits)
    maxima = logits.max(1)
    degrees = jnp.exp(logits - maxima[:, None]).sum(1)
    ones = jnp.clip(degrees[:, None] - np.arange(len(logits), dtype=logits.dtype)[None, ::-1], 0, 1)
    bound = _bound_of_sorted_rows(ones)
    margin = _ROUNDING * jnp.finfo(logits.dtype).eps
    rounding = (margin * jnp.abs(maxima)).sum() + margin * (bound + len(logits))
    upper: Array = bound + saturated((HEADROOM * maxima).sum() / HEADROOM) + lax.stop_gradient(rounding)
    return upper


def _van_der_waerden(matrix: Array, same_block: Array) -> Array:
    """A doubly stochastic block of k rows has a permanent of k! / k^k or more. `same_block` is `(n, n)`, over rows.

    One whose columns sum to 1 and whose rows lack e in all is at least 1 − e times a doubly stochastic one, by Hall's
    condition.
    """
    block_size = same_block.sum(1, dtype=matrix.dtype)
    row_deficit = lax.stop_gradient(jnp.maximum(1 - matrix.sum(1), 0))
    block_deficit = jnp.where(same_block, row_deficit, 0).sum(1)
    per_row = lax.lgamma(block_size + 1) / block_size - jnp.log(block_size)
    return (per_row + jnp.log1p(-jnp.minimum(block_deficit, 1))).sum()


def _bregman_soules(matrix: Array) -> Array:
    """Brégman's bound Π_i (d_i!)^(1/d_i) for 0/1 matrices, extended by Soules to rows sorted by weight."""
    order = call_per_item(jnp.argsort, lax.stop_gradient(matrix))
    return _bound_of_sorted_rows(jnp.take_along_axis(matrix, order, 1))


def _bound_of_sorted_rows(ascending: Array) -> Array:
    """A row's k-th largest entry counts (k!)^(1/k) − ((k − 1)!)^(1/(k − 1)) times."""
    factorial_roots = np.exp([math.lgamma(k + 1) / k for k in range(1, len(ascending) + 1)])
    coefficients = np.diff(factorial_roots, prepend=0)[::-1].astype(ascending.dtype)
    return jnp.log((ascending * coefficients).sum(1)).sum()


@with_default_settings
def log_permanent_bounds(
    weights: MatrixLike,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    damping: ArrayLike = 0.0,
    init: ArrayLike | None = None,
) -> Bounds:
    """An interval that holds the true log-permanent of each square matrix, in O(n³).

    It is the intersection of two intervals. The first starts at Bethe's approximation and is `(k/2) log 2` wide, where
    k rows have more than one possible column. The second runs from van der Waerden's bound to Brégman and Soules's
    bound, of the matrix as given or after Sinkhorn's scaling, whichever is less. Only the second interval is used if
    belief propagation missed the default tolerance.

    Args:
        weights: `(..., n, n)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix, which is made dense. Leading
            axes are a batch.
        from_logits: whether `weights` holds logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The masked rows are ignored, whatever they hold.
        col_mask: `(..., n)` booleans, which must keep as many columns as `row_mask` keeps rows.
        tol: belief propagation stops once the rows' and the columns' probabilities differ by at most this. The default
            is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets. The default is 100 for each line of the smaller
            side, and at least 5,000, or 100,000 for sparse input.
        damping: the share, in [0, 1), of the old log-message that is kept in each sweep.
        init: `(..., n, n)` the `messages` of an earlier `Solution`, as a warm start; `(..., e)` for a `Sparse` or BCOO.

    Returns:
        `Bounds`, whose `lower` and `upper` are `(...,)`. Both are -inf for a matrix without a matching.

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
    config = check_config(arguments, tol, max_iter, damping, init)
    point, enclosure = bethe_and_bounds(arguments, config, Outputs())
    return warn_if_unconverged(enclosure.bounds, point.status)
