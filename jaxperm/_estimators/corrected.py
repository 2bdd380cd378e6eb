"""The Bethe value with the Gaussian fluctuations about its optimum added: a determinant loop correction.

With B the beliefs, each block of more than one row adds

    ½ log 2π − ½ [log|τ| + Σ log|1 − 2B| − 2 Σ log(1 − B)]

where τ is the determinant of the block's Laplacian, that of `_bp/converged/laplacian.py`, less one row and column.
"""

from __future__ import annotations  # so that `help` shows the aliases by name

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.dulmage_mendelsohn import decompose
from jaxperm._bp.converged.config import DEFAULT_TOL, check_config
from jaxperm._bp.converged.laplacian import build_laplacian
from jaxperm._bp.converged.linear_response import Curvature, find_curvature
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._estimators.bounds import Enclosure, bethe_and_bounds
from jaxperm._problem.arithmetic import matmul
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import warn_if_unconverged
from jaxperm._problem.layouts import Dense
from jaxperm._problem.problem import Edges, present
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.batching import call_per_item, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings

# A belief below this share of a uniform one does not join two blocks.
_MIN_LINK = 1e-3
# The range of `reliable`, fitted on the families of benchmarks/reliability.py, which measures it on other seeds.
_MAX_RISK = 0.3
_MAX_SLOW_MODE = 0.9  # the square of B's second singular value
_NARROW_BOUNDS = 0.1


class Corrected(NamedTuple):
    """A deterministic estimate of the true log-permanent.

    Attributes:
        log_permanent: `(...,)` the estimate, which is always within `log_permanent_bounds`.
        reliable: `(...,)` whether the matrix is of a kind on which the error was measured to be below 0.2.
    """

    log_permanent: Array
    reliable: Array


@compiled
def _corrected(point: FixedPoint, enclosure: Enclosure) -> Corrected:
    lower, upper = enclosure.bounds
    correct_each = over_items(_correction, point.value.ndim)
    correction, is_near_gaussian = correct_each(present(point.beliefs).pairs, enclosure.is_forced, enclosure.mates)
    is_finite = jnp.isfinite(correction)
    value = point.value + jnp.where(is_finite, correction, 0)
    value = jnp.where(value > upper, upper, jnp.where(value >= lower, value, lower))

    has_converged = point.residual <= DEFAULT_TOL[value.dtype]
    has_narrow_bounds = upper <= lower + _NARROW_BOUNDS
    return Corrected(value, (is_near_gaussian & has_converged & is_finite) | has_narrow_bounds)


def _correction(beliefs: Array, is_forced: Array, mates: tuple[Array, Array]) -> tuple[Array, Array]:
    """For one matrix: the correction summed over its blocks, and `_is_near_gaussian`."""
    n = len(beliefs)
    layout = Dense(beliefs.shape)
    links = Edges(beliefs > _MIN_LINK / n)
    row_block, col_block = call_per_item(functools.partial(decompose, layout), links, mates)
    same_block = row_block[:, None] == row_block
    block_size = same_block.sum(1, dtype=beliefs.dtype)
    is_inside = (row_block[:, None] == col_block) & (block_size[:, None] > 1)
    curvature = find_curvature(layout, Edges(jnp.where(is_inside, beliefs, 0)), None)
    laplacian = build_laplacian(layout, curvature.conductances)

    is_first_of_block = same_block.argmax(1) == jnp.arange(n)
    is_removed = is_first_of_block[:, None] | is_first_of_block
    minor = jnp.where(is_removed, jnp.eye(n, dtype=beliefs.dtype), laplacian.reduced())
    _, log_minor = jnp.linalg.slogdet(minor)
    log_tau = log_minor + jnp.log(jnp.abs(laplacian.degrees)).sum()

    block_count = (is_first_of_block & (block_size > 1)).sum(dtype=beliefs.dtype)
    correction = (block_count * math.log(2 * math.pi) - log_tau - _edge_terms(curvature).sum()) / 2
    return correction, _is_near_gaussian(*lax.stop_gradient((beliefs, correction)), same_block, is_forced)


def _edge_terms(curvature: Curvature) -> Array:
    """log |(1 − 2B) / (1 − B)²|, written so that n² small beliefs do not add up their rounding."""
    beliefs = curvature.beliefs.pairs
    complements = jnp.maximum(curvature.complements, jnp.finfo(beliefs.dtype).eps)
    is_small = curvature.stiffening == 0
    small_odds = jnp.where(is_small, beliefs / complements, 0)
    return jnp.where(is_small, jnp.log1p(-(small_odds**2)), jnp.log(jnp.abs(curvature.denominators) / complements**2))


def _is_near_gaussian(beliefs: Array, correction: Array, same_block: Array, is_forced: Array) -> Array:
    """Whether the fluctuations are near enough to Gaussian.

    A uniform block of k rows errs by about 0.1/k. The error grows with the beliefs' concentration, and with the
    correction's excess over the uniform block's, which signals a soft mode.
    """
    block_size = same_block.sum(1, dtype=beliefs.dtype)
    share = jnp.where(block_size > 1, 1 / block_size, 0)  # sums to 1 over each block
    # Its eigenvalues are the squares of B's singular values, without each block's first, which is 1.
    mixing = matmul(beliefs, beliefs.T) - same_block / block_size
    uniform_correction = (share * jnp.log(2 * math.pi * block_size / math.e)).sum() / 2
    risk = (share**2).sum() * (1 + jnp.trace(mixing) + 4 * (correction - uniform_correction))

    for _ in range(3):
        mixing = matmul(mixing, mixing)
    is_mixed = (mixing**2).sum() < _MAX_SLOW_MODE**16  # the sum of the eigenvalues' 16th powers

    # Bethe has a hard assignment or a tie in every block of two, and in a block of one that is not forced.
    return (risk < _MAX_RISK) & is_mixed & (is_forced | (block_size > 2)).all()


@with_default_settings
def log_permanent_corrected(
    weights: MatrixLike,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    damping: ArrayLike = 0.0,
    init: ArrayLike | None = None,
) -> Corrected:
    """The Bethe log-permanent of each square matrix with a determinant loop correction, in O(n³).

    On dense matrices it is within about 0.1/n of the true value. That accuracy is measured, not proved: read
    `reliable`. Where that is false, the value can be tens of nats off, and can jump by a nat between nearly equal
    matrices, so do not train on it there. The value is differentiable between such jumps.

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
        A `Corrected`, with the log-permanent and whether it is `reliable`, each `(...,)`.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> result = jaxperm.log_permanent_corrected(1 - jnp.eye(12))
        >>> print(f"{result.log_permanent:.1f} {result.reliable}")  # 176,214,841 derangements: 18.99
        19.0 True
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask)
    arguments.require_square("log_permanent_corrected")
    config = check_config(arguments, tol, max_iter, damping, init)
    point, enclosure = bethe_and_bounds(arguments, config, Outputs(beliefs=True))
    return warn_if_unconverged(_corrected(point, enclosure), point.status)
