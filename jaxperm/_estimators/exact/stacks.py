"""The exact sums for a stack of dense matrices without counts: which algorithm, on which scaling, in which tiles."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.reduction import reduce_by_duals
from jaxperm._estimators.exact import glynn, log_subsets, subsets, tiny
from jaxperm._estimators.scaling import scale_by_duals, scale_square_stack
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.batching import in_tiles
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.platforms import Platform
from jaxperm._runtime.trees import map_arrays

Result = TypeVar("Result")

_CPU_SLOTS = 64  # chosen on uniform stacks


def value(problem: Problem) -> Array:
    """Here and below, for any batch shape and with derivatives of any order."""
    if tiny.applies_to(problem):
        return tiny.value_and_marginals(problem)[0]
    return _value(None, problem)


def value_and_marginals(problem: Problem) -> tuple[Array, Edges]:
    if tiny.applies_to(problem):
        return tiny.value_and_marginals(problem)
    return _value_and_gradient(_tile_value_and_marginals, problem)


def log_marginals(problem: Problem) -> Edges:
    """For a problem in logits."""
    if tiny.applies_to(problem):
        return tiny.log_marginals(problem)
    return _log_marginals(_tile_log_marginals, problem)


def _tile_value(tile: Problem, factors: Edges | None = None, may_cancel: bool = True) -> Array:
    """Here and below, for one leading batch axis. The `factors` multiply the weights once those are in range."""
    n, m = tile.shape
    if tile.edges.has_slack:
        scaled = jax.vmap(scale_by_duals)(tile)
        weights = scaled.weights if factors is None else map_arrays(jnp.multiply, scaled.weights, factors)
        return scaled.restore(jax.vmap(subsets.log_partial_permanent)(weights if n <= m else weights.transposed()))

    scaled = scale_square_stack(tile)
    if factors is not None:
        scaled = scaled._replace(weights=Edges(scaled.weights.pairs * jnp.moveaxis(factors.pairs, 0, -1)))
    if n <= subsets.MAX_SIDE_BY_SIDE:
        return scaled.restore(subsets.log_small_permanents(scaled.weights.pairs))
    by_subsets = functools.partial(jax.vmap(subsets.log_large_permanent, in_axes=-1), scaled.weights.pairs)
    if not may_cancel:
        return scaled.restore(by_subsets())
    by_glynn, is_accurate = jax.vmap(glynn.log_permanent, in_axes=-1)(scaled.weights.pairs)
    is_done = is_accurate | ~jnp.isfinite(scaled.offset)
    return scaled.restore(lax.cond(is_done.all(), lambda: by_glynn, lambda: jnp.where(is_done, by_glynn, by_subsets())))


def _tile_value_and_marginals(tile: Problem) -> tuple[Array, Edges]:
    """Small marginals would not survive any cancellation, so this goes without Glynn's formula.

    They are the gradient in a factor on each weight. That in a weight of 1e38 itself would underflow.
    """
    return _with_gradient(lambda x: _tile_value(tile, x, may_cancel=False), map_arrays(jnp.ones_like, tile.edges))


def _tile_value_and_weight_gradient(tile: Problem) -> tuple[Array, Edges]:
    return _with_gradient(lambda weights: _tile_value(tile.with_edges(weights), may_cancel=False), tile.edges)


def _with_gradient(values_of: Callable[[Edges], Array], edges: Edges) -> tuple[Array, Edges]:
    values, pull_back = jax.vjp(values_of, edges)
    (gradient,) = pull_back(jnp.ones_like(values))
    zero_or_nan = nan_unless(~jnp.isnan(values), values.dtype)  # an invalid matrix passes its NaN on
    return values, map_arrays(lambda x: x + per_matrix(zero_or_nan, x), gradient)


def _tile_log_marginals(tile: Problem) -> Edges:
    n, m = tile.shape
    reduced, _ = reduce_by_duals(tile)
    logits = reduced.edges.filled(-jnp.inf)
    logs = jax.vmap(log_subsets.log_marginals)(logits if n <= m else logits.transposed())
    return logs if n <= m else logs.transposed()


@functools.partial(compiled, static_argnums=0)
def _in_tiles(function: Callable[[Problem], Result], problem: Problem) -> Result:
    n, m = problem.shape
    keeps_tables = problem.edges.has_slack or function is _tile_log_marginals  # one for each line of the longer side
    if function is not _tile_value:
        subsets.require_room_for_tables(problem.shape)
    all_tables = 2 ** min(n, m) * max(n, m)

    def size(platform: Platform) -> int:
        if not platform.on_cpu:
            return platform.tile(all_tables if keeps_tables else 2**n + n * n)
        return platform.tile(all_tables) if keeps_tables or n > subsets.MAX_SIDE_BY_SIDE else _CPU_SLOTS

    return in_tiles(function, problem, len(problem.batch_shape), size)


def _value_alone(_: None, problem: Problem) -> Array:
    return _in_tiles(_tile_value, problem)


def _value_jvp(_: None, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    (problem,), (tangent,) = primals, tangents
    if problem.from_logits:
        result, gradient = value_and_marginals(problem)
    else:
        result, gradient = _value_and_gradient(_tile_value_and_weight_gradient, problem)
    return result, problem.dot(gradient, dense_tangent(tangent.edges, problem.edges))


def _jvp_without_tiles(
    function: Callable[[Problem], Result], primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Result, Result]:
    """Tiles cannot be differentiated, so higher derivatives go through the sum itself, for the whole stack at once."""
    (problem,), (tangent,) = primals, tangents
    return _differentiate(function, problem, dense_tangent(tangent.edges, problem.edges))


@functools.partial(compiled, static_argnums=0)
def _differentiate(function: Callable[[Problem], Result], problem: Problem, direction: Edges) -> tuple[Result, Result]:
    batch = problem.batch_shape

    def whole(edges: Edges) -> Result:
        stack = map_arrays(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), problem.with_edges(edges))
        return map_arrays(lambda x: x.reshape((*batch, *x.shape[1:])), function(stack))

    result, tangent = jax.jvp(whole, (problem.edges,), (direction,))
    return result, tangent


_value = with_custom_jvp(_value_alone, _value_jvp)
_value_and_gradient: Callable[[Callable[[Problem], tuple[Array, Edges]], Problem], tuple[Array, Edges]]
_value_and_gradient = with_custom_jvp(_in_tiles, _jvp_without_tiles)
_log_marginals: Callable[[Callable[[Problem], Edges], Problem], Edges]
_log_marginals = with_custom_jvp(_in_tiles, _jvp_without_tiles)
