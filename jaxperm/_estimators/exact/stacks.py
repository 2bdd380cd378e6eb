"""The exact sums for a problem of any batch shape: their scaling, and their derivatives of any order.

Here a matrix becomes dense. With counts its columns are written out, and `copies` is the most that those add up to.
`optional_sides` is `Arguments.optional_sides`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._estimators.exact import squaring, tiles, tiny
from jaxperm._estimators.exact.copies import of_one_copy, repeated
from jaxperm._estimators.exact.semirings import NEVER
from jaxperm._estimators.exact.subsets import log_of_total
from jaxperm._estimators.scaling import Scaled, scale_by_duals
from jaxperm._problem.arithmetic import safe_unit
from jaxperm._problem.problem import Edges, Problem, if_exists, per_matrix
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, tangent_by, with_custom_jvp
from jaxperm._runtime.loops import any_of, only_if
from jaxperm._runtime.trees import map_arrays

EdgeMap = Callable[[Edges], Edges]

# A smaller gradient may have lost terms to underflow, or overflow in the derivative of its logarithm.
_LEAST_GRADIENT = 1e-24


@functools.partial(compiled, static_argnums=(1, 2))
def exact_value(given: Problem, copies: int, optional_sides: tuple[int, ...]) -> Array:
    problem = repeated(given, copies)
    if tiny.applies_to(problem):
        return tiny.value_and_marginals(problem)[0]
    if not squaring.pays(problem, optional_sides):
        return _value(None, problem)
    square = squaring.squared(problem, optional_sides, given.is_tall)
    return _value(None, square.problem) + square.offset


@functools.partial(compiled, static_argnums=(1, 2))
def exact_value_and_beliefs(given: Problem, copies: int, optional_sides: tuple[int, ...]) -> tuple[Array, Edges]:
    problem = repeated(given, copies)
    if tiny.applies_to(problem):
        value, marginals = tiny.value_and_marginals(problem)
    elif not squaring.pays(problem, optional_sides):
        value, marginals = _value_and_marginals(problem)
    else:
        square = squaring.squared(problem, optional_sides, given.is_tall)
        value, marginals = _value_and_marginals(square.problem)
        value, marginals = value + square.offset, square.marginals(marginals.pairs, value, problem.shape)
    return value, of_one_copy(given, marginals, 0)


@functools.partial(compiled, static_argnums=1)
def exact_log_beliefs(given: Problem, copies: int) -> Edges:
    """For a problem in logits."""
    problem = repeated(given, copies)
    return of_one_copy(given, (tiny.log_marginals if tiny.applies_to(problem) else _logs)(problem), -jnp.inf)


def _value_and_marginals(problem: Problem) -> tuple[Array, Edges]:
    scaled = _scale(problem)
    values, gradient = _value_and_gradient(None, scaled.weights)
    return scaled.restore(values), if_exists(scaled.offset, map_arrays(jnp.multiply, scaled.weights, gradient))


def _logs(problem: Problem) -> Edges:
    """A marginal is a weight times the gradient in it, and only the weight is often tiny.

    A matrix whose gradient is tiny too is summed again in logarithms, which takes several times as long.
    """
    best, failure = max_weight_matching(problem, is_relative=False)
    reduced = problem.with_values(best.logits).edges
    logits = map_arrays(lambda x: jnp.where(per_matrix(best.feasible, x), x, 0), reduced)
    _, gradient = _value_and_gradient(None, map_arrays(jnp.exp, logits))

    is_lost = map_arrays(lambda logit, x: (logit > NEVER) & (x < _LEAST_GRADIENT), logits, gradient)
    logs = map_arrays(lambda logit, x: logit + log_of_total(jnp.maximum(x, _LEAST_GRADIENT)), logits, gradient)
    needs_logs = problem.total(is_lost) > 0
    in_logs = _log_marginals(None, logits, needs_logs)
    logs = map_arrays(lambda x, y: jnp.where(per_matrix(needs_logs, x), x, y), in_logs, logs)
    return if_exists(failure, map_arrays(lambda x: jnp.where(x > NEVER / 2, x, -jnp.inf), logs), -jnp.inf)


def _scale(problem: Problem) -> Scaled:
    scaled: Scaled = over_items(scale_by_duals, len(problem.batch_shape))(problem)
    return scaled


@functools.partial(compiled, static_argnums=0)
def _value_alone(_: None, problem: Problem) -> Array:
    if problem.edges.has_slack:
        scaled = _scale(problem)
        return scaled.restore(tiles.over_stack(tiles.value_with_slack, scaled.weights))
    return tiles.square_values(problem)


def _value_jvp(_: None, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    (problem,), (tangent,) = primals, tangents
    scaled, pull_back = jax.vjp(lambda edges: _scale(problem.with_edges(edges)), problem.edges)
    values, gradient = _value_and_gradient(None, scaled.weights)
    (gradient,) = pull_back(Scaled(gradient, jnp.zeros_like(values)))
    change = problem.dot(if_exists(scaled.offset, gradient), dense_tangent(tangent.edges, problem.edges))
    return scaled.restore(values), change


def _value_and_gradient_jvp(
    _: None, primals: tuple[Edges], tangents: tuple[Edges]
) -> tuple[tuple[Array, Edges], tuple[Array, Edges]]:
    (weights,), direction = primals, dense_tangent(tangents[0], primals[0])
    values, gradient = _value_and_gradient(None, weights)
    change = Problem(weights, from_logits=False).dot(gradient, direction)
    return (values, gradient), (change, _times_hessian(weights, direction))


@compiled
def _times_hessian(weights: Edges, direction: Edges) -> Edges:
    """A Hessian is symmetric, so forward mode serves as its own transpose."""

    def of_tile(tile: tuple[Edges, Edges]) -> Edges:
        weights, direction = tile
        # A direction can be as large as the reciprocal of a gradient, which would overflow the tables.
        sizes = [jnp.abs(x).max(range(x.ndim - weights.pairs.ndim + 2)) for x in jax.tree.leaves(direction)]
        unit = safe_unit(jnp.stack(sizes))
        change = _push_forward(tiles.gradient, weights, map_arrays(lambda x: x / unit, direction))
        return map_arrays(lambda x: x * unit, change)

    def product(direction: Edges) -> Edges:
        return tiles.over_stack(of_tile, (weights, direction))

    return _tangent(tiles.gradient, weights, direction, product, product)


def _where_wanted(function: Callable[..., Edges], is_wanted: Array, *inputs: Edges) -> Edges:
    """`function(*inputs)` for the tiles that have a wanted matrix, and 0 for the others."""

    def of_tile(tile: tuple[tuple[Edges, ...], Array]) -> Edges:
        inputs, is_wanted = tile
        zeros = map_arrays(jnp.zeros_like, inputs[0])
        return only_if(any_of(is_wanted), lambda _: function(*inputs), zeros, reads=tile)

    return tiles.over_stack(of_tile, (inputs, is_wanted))


def _log_marginals_jvp(_: None, primals: tuple[Edges, Array], tangents: tuple[Edges, Array]) -> tuple[Edges, Edges]:
    logits, is_wanted = primals
    change = _change_of_log_marginals(logits, is_wanted, dense_tangent(tangents[0], logits))
    return _log_marginals(None, logits, is_wanted), change


@compiled
def _change_of_log_marginals(logits: Edges, is_wanted: Array, direction: Edges) -> Edges:
    def pull_back(logits: Edges, cotangent: Edges) -> Edges:
        gradient: Edges = jax.vjp(tiles.log_marginals, logits)[1](cotangent)[0]
        return gradient

    forward = functools.partial(_where_wanted, functools.partial(_push_forward, tiles.log_marginals), is_wanted, logits)
    backward = functools.partial(_where_wanted, pull_back, is_wanted, logits)
    return _tangent(tiles.log_marginals, logits, direction, forward, backward)


def _tangent(function: EdgeMap, edges: Edges, direction: Edges, forward: EdgeMap, backward: EdgeMap) -> Edges:
    """Tiles cannot be differentiated, so only higher orders go through `function` for the whole stack at once."""
    ndim = edges.pairs.ndim - 2
    of_stack = over_items(functools.partial(_push_forward, function), ndim)
    return tangent_by(functools.partial(of_stack, edges), forward, backward, direction, ndim)


def _push_forward(function: EdgeMap, edges: Edges, direction: Edges) -> Edges:
    tangent: Edges = jax.jvp(function, (edges,), (direction,))[1]
    return tangent


_tiled_gradient = compiled(lambda _, weights: tiles.over_stack(tiles.value_and_gradient, weights), static_argnums=0)
_tiled_logs = compiled(lambda _, logits, wanted: _where_wanted(tiles.log_marginals, wanted, logits), static_argnums=0)
_value = with_custom_jvp(_value_alone, _value_jvp)
_value_and_gradient = with_custom_jvp(_tiled_gradient, _value_and_gradient_jvp)
_log_marginals = with_custom_jvp(_tiled_logs, _log_marginals_jvp)
