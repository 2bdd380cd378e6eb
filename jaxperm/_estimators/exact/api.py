"""The exact log-permanent and its derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.max_weight import reduce_by_duals
from jaxperm._estimators.exact import glynn, log_subsets, subsets
from jaxperm._estimators.exact.copies import of_one_copy, repeated
from jaxperm._estimators.scaling import scale_by_prices, scale_square_stack
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import require_affordable
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.batching import in_tiles
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.platforms import Platform
from jaxperm._runtime.settings import with_default_settings

_LANES = 64  # on the CPU; chosen on uniform stacks


def _values(problem: Problem, may_cancel: bool = False) -> Array:
    """For a flat batch of dense matrices."""
    n, m = problem.shape
    if problem.edges.has_slack:
        scaled = jax.vmap(scale_by_prices)(problem)
        weights = scaled.weights if n <= m else scaled.weights.transposed()
        return scaled.restore(jax.vmap(subsets.log_partial_permanent)(weights))
    scaled = scale_square_stack(problem)
    if n <= subsets.MAX_SIDE_BY_SIDE:
        return scaled.restore(subsets.log_small_permanents(scaled.weights.pairs))
    by_subsets = functools.partial(jax.vmap(subsets.log_large_permanent, in_axes=-1), scaled.weights.pairs)
    if not may_cancel:
        return scaled.restore(by_subsets())
    values, is_accurate = jax.vmap(glynn.log_permanent, in_axes=-1)(scaled.weights.pairs)
    is_done = is_accurate | ~jnp.isfinite(scaled.offset)
    return scaled.restore(lax.cond(is_done.all(), lambda: values, lambda: jnp.where(is_done, values, by_subsets())))


def _values_alone(problem: Problem) -> Array:
    """Small marginals would not survive any cancellation, so derivatives go without Glynn's formula."""
    return _values(problem, may_cancel=True)


def _values_and_gradients(problem: Problem) -> tuple[Array, Edges]:
    values, pull_back = jax.vjp(lambda edges: _values(problem.with_edges(edges)), problem.edges)
    poison = nan_unless(~jnp.isnan(values), values.dtype)  # an invalid matrix passes its NaN on
    return values, jax.tree.map(lambda x: x + per_matrix(poison, x), pull_back(jnp.ones_like(values))[0])


def _log_marginals(problem: Problem) -> Edges:
    tight, _ = reduce_by_duals(problem)
    logits, (n, m) = tight.edges.filled(-jnp.inf), problem.shape
    logs = jax.vmap(log_subsets.log_marginals)(logits if n <= m else logits.transposed())
    return logs if n <= m else logs.transposed()


@functools.partial(compiled, static_argnums=0)
def _in_tiles(function: Callable[[Problem], Any], problem: Problem) -> Any:
    n, m = problem.shape
    goes_side_by_side = not problem.edges.has_slack and n <= subsets.MAX_SIDE_BY_SIDE and function is not _log_marginals

    def size(platform: Platform) -> int:
        if platform.on_cpu:
            return _LANES if goes_side_by_side else platform.tile(2 ** min(n, m) * max(n, m))
        keeps_tables = problem.edges.has_slack or function is _log_marginals  # one for each line of the longer side
        return platform.tile(2 ** min(n, m) * max(n, m) if keeps_tables else 2**n + n * n)

    return in_tiles(function, problem, len(problem.batch_shape), size)


def _in_tiles_jvp(function: Callable[[Problem], Any], primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    problem, direction = primals[0], dense_tangent(tangents[0].edges, primals[0].edges)
    if function is _values_alone:
        value, gradient = _compute(_values_and_gradients, problem)
        return value, problem.dot(gradient, direction)
    return _differentiate_whole(function, problem, direction)


@functools.partial(compiled, static_argnums=0)
def _differentiate_whole(function: Callable[[Problem], Any], problem: Problem, direction: Edges) -> Any:
    """Second and higher derivatives go through the sum itself, for the whole stack at once."""
    batch = problem.batch_shape

    def whole(edges: Edges) -> Any:
        flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), problem.with_edges(edges))
        return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), function(flat))

    return jax.jvp(whole, (problem.edges,), (direction,))


_compute = with_custom_jvp(_in_tiles, _in_tiles_jvp)


@functools.partial(compiled, static_argnums=1)
def exact_value(problem: Problem, copies: int = 0) -> Array:
    """`copies` is the most that the counts of a matrix add up to, if it has any."""
    return _compute(_values_alone, repeated(problem, copies))


@functools.partial(compiled, static_argnums=1)
def exact_value_and_beliefs(problem: Problem, copies: int = 0) -> tuple[Array, Edges]:
    dense = repeated(problem, copies)
    value, gradient = _compute(_values_and_gradients, dense)
    if not problem.from_logits:  # a slope at a weight of 0 may have overflowed
        gradient = jax.tree.map(lambda x, w: jnp.minimum(x, jnp.finfo(x.dtype).max) * w, gradient, dense.edges)
    return value, of_one_copy(problem, gradient, 0)


@functools.partial(compiled, static_argnums=1)
def exact_log_beliefs(problem: Problem, copies: int = 0) -> Edges:
    """For a problem in logits. The unmatched parts are never None."""
    return of_one_copy(problem, _compute(_log_marginals, repeated(problem, copies)), -jnp.inf)


@with_default_settings
def log_permanent_exact(
    weights: Any,
    *,
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
) -> Array:
    """The logarithm of the true permanent of each matrix: `(..., n, m)` gives `(...,)`.

    It takes no sum that cancels much, so it holds in float32 on peaked and sparse matrices. Its gradient in
    the logits is the exact marginals. The cost is n 2^n for a square matrix, and n m 2^min(n, m) for a rectangular
    one or with masks or unmatched weights. The arguments are those of `solve`.

    Raises:
        ValueError: if the smaller side is above 26.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> print(f"{jnp.exp(jaxperm.log_permanent_exact([[1, 2], [3, 4]])):.3f}")  # 1·4 + 2·3
        10.000
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols)
    require_affordable(arguments.shape)
    arguments.require_dense("log_permanent_exact")
    return exact_value(arguments.problem())
