"""The Bethe value with the Gaussian fluctuations about its optimum added."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.dulmage_mendelsohn import decompose
from jaxperm._bp.laplacian import build_laplacian
from jaxperm._bp.linear_response import find_curvature
from jaxperm._bp.outputs import FixedPoint, Outputs
from jaxperm._estimators.bounds import Bounds, bethe_and_bounds
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import DEFAULT_TOL, check_config
from jaxperm._problem.diagnostics import checked
from jaxperm._problem.layouts import Dense
from jaxperm._problem.problem import Edges
from jaxperm._runtime.batching import call_per_item, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings

# A belief below this share of a uniform one does not join two blocks.
_LINK = 1e-3
# The range of `reliable`, fitted on the families of benchmarks/reliability.py, which measures it on other seeds.
_MAX_RISK = 0.3
_MAX_SLOW_MODE = 0.9  # the square of B's second singular value
_NARROW_BOUNDS = 0.1


class Corrected(NamedTuple):
    """A deterministic estimate of the true log-permanent.

    Attributes:
        log_permanent: `(...,)` always within `log_permanent_bounds`.
        reliable: `(...,)` whether the matrix is of a kind on which the error was measured to be below 0.2.
    """

    log_permanent: Array
    reliable: Array


def _correction(beliefs: Array, forced: Array, mates: tuple[Array, Array]) -> tuple[Array, Array]:
    """For one matrix, summed over its blocks: ½ log 2π − ½ [log|τ| + Σ log|1 − 2B| − 2 Σ log(1 − B)].

    τ is the determinant of the block's Laplacian less one row and column. Also returns `_is_in_range`.
    """
    n, layout = len(beliefs), Dense(beliefs.shape)
    row_block, col_block = call_per_item(functools.partial(decompose, layout), Edges(beliefs > _LINK / n), mates)
    together = row_block[:, None] == row_block
    sizes = together.sum(1, dtype=beliefs.dtype)
    inside = (row_block[:, None] == col_block) & (sizes[:, None] > 1)
    graph = find_curvature(layout, Edges(jnp.where(inside, beliefs, 0)), None)
    laplacian = build_laplacian(layout, graph.conductances)

    is_first = together.argmax(1) == jnp.arange(n)
    minor = jnp.where(is_first[:, None] | is_first, jnp.eye(n, dtype=beliefs.dtype), laplacian.reduced())
    log_tau = jnp.linalg.slogdet(minor)[1] + jnp.log(jnp.abs(laplacian.degrees)).sum()
    # (1 − 2B) / (1 − B)², written so that n² small beliefs do not add up their rounding.
    complements = jnp.maximum(graph.complements, jnp.finfo(beliefs.dtype).eps)
    odds = graph.beliefs.pairs / complements
    is_small = graph.stiffening == 0
    edges = jnp.where(
        is_small, jnp.log1p(-(jnp.where(is_small, odds, 0) ** 2)), jnp.log(jnp.abs(graph.denominators) / complements**2)
    )
    count = (is_first & (sizes > 1)).sum(dtype=beliefs.dtype)
    correction = (count * math.log(2 * math.pi) - log_tau - edges.sum()) / 2
    return correction, _is_in_range(*lax.stop_gradient((beliefs, correction)), together, forced)


def _is_in_range(beliefs: Array, correction: Array, together: Array, forced: Array) -> Array:
    """Whether the fluctuations are near enough to Gaussian.

    A uniform block of k rows errs by about 0.1/k. The error grows with the beliefs' concentration, and with the
    correction's excess over the uniform block's, which signals a soft mode.
    """
    sizes = together.sum(1, dtype=beliefs.dtype)
    share = jnp.where(sizes > 1, 1 / sizes, 0)  # sums to 1 over each block
    mixing = jnp.matmul(beliefs, beliefs.T, precision=lax.Precision.HIGHEST) - together / sizes
    excess = correction - (share * jnp.log(2 * math.pi * sizes / math.e)).sum() / 2
    risk = (share**2).sum() * (1 + jnp.trace(mixing) + 4 * excess)
    for _ in range(3):
        mixing = jnp.matmul(mixing, mixing, precision=lax.Precision.HIGHEST)
    is_mixed = (mixing**2).sum() < _MAX_SLOW_MODE**16
    # Bethe has a hard assignment or a tie in every block of two, and in a block of one that is not forced.
    return (risk < _MAX_RISK) & is_mixed & (forced | (sizes > 2)).all()


@compiled
def _corrected(point: FixedPoint, bounds: Bounds, forced: Array, mates: tuple[Array, Array]) -> Corrected:
    lower, upper = bounds
    correction, in_range = over_items(_correction, point.value.ndim)(point.beliefs.pairs, forced, mates)
    value = point.value + jnp.where(jnp.isfinite(correction), correction, 0)
    value = jnp.where(value > upper, upper, jnp.where(value >= lower, value, lower))
    reliable = (in_range & (point.residual <= DEFAULT_TOL[value.dtype]) & jnp.isfinite(correction)) | (
        upper <= lower + _NARROW_BOUNDS
    )
    return Corrected(value, reliable)


@with_default_settings
def log_permanent_corrected(
    weights: Any,
    *,
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    damping: Any = 0.0,
    init: Any = None,
) -> Corrected:
    """The Bethe log-permanent of each square matrix with a determinant loop correction, in O(n³).

    On dense matrices it is within about 0.1/n of the true value. That accuracy is measured, not proved: read
    `reliable`. The value is differentiable. The arguments are those of `solve`.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> result = jaxperm.log_permanent_corrected(1 - jnp.eye(12))
        >>> print(f"{result.log_permanent:.1f} {result.reliable}")  # 176,214,841 derangements: 18.99
        19.0 True
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask)
    arguments.require_square("log_permanent_corrected")
    found = bethe_and_bounds(
        arguments, check_config(arguments, "bethe", tol, max_iter, damping, init), Outputs(beliefs=True)
    )
    return checked(_corrected(*found), found[0].converged)
