"""`jax.custom_jvp` that keeps its rule inside `lax.scan` and `lax.map`, and helpers for writing such rules.

Up to jax 0.10, differentiating a scan replaces each `custom_jvp` in it by its body. A second derivative would then go
through the body: through our solver's loops, or silently to 0. So the body here is

    function(stop_gradient(x)) + zero(x)

where `zero` is 0 and costs nothing, but has the rule as its derivative, in a place that the scan leaves alone. A body
that runs eagerly is in no scan, so it leaves out the zero, whose operations would compile one by one for each shape.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxperm._runtime.compilation import is_eager
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

Static = TypeVar("Static")
Primals = TypeVarTuple("Primals")
Result = TypeVar("Result")
Tree = TypeVar("Tree")


def with_custom_jvp(
    function: Callable[[Static, *Primals], Result],
    rule: Callable[[Static, tuple[*Primals], tuple[*Primals]], tuple[Result, Result]],
) -> Callable[[Static, *Primals], Result]:
    """`function(static, *primals)`, with the JVP `rule(static, primals, tangents)`. Tangents may be symbolic zeros."""
    rule = with_default_settings(rule)

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def call(static: Static, *primals: *Primals) -> Result:
        result = function(static, *lax.stop_gradient(primals))
        if is_eager():
            return result
        return _with_hidden_rule(result, primals, lambda x, dx: rule(static, x, dx)[1])

    call.defjvp(rule, symbolic_zeros=True)

    def call_if_traced(static: Static, *primals: *Primals) -> Result:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(primals))
        return call(static, *primals) if is_traced else function(static, *primals)

    return call_if_traced


def _with_hidden_rule(result: Result, primals: Tree, tangent_of_result: Callable[[Tree, Tree], Result]) -> Result:
    """Add to each real array of the result a zero that has its derivative."""
    leaves, structure = jax.tree.flatten(result)
    places = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    reals = [leaves[k] for k in places]

    def tangents_of_reals(primals: Tree, tangents: Tree, like: list[Array]) -> list[Array]:
        every = jax.tree.leaves(tangent_of_result(primals, tangents))
        parts = dense_tangent([every[k] for k in places], like)
        # JAX can transpose the solve below only if every part depends on the tangents.
        link = jnp.where(False, sum(part.sum() for part in parts), 0)
        return [part + link.astype(part.dtype) for part in parts]

    for k, zero in zip(places, _zeros_with_derivative(primals, reals, tangents_of_reals), strict=True):
        leaves[k] += zero
    rebuilt: Result = jax.tree.unflatten(structure, leaves)
    return rebuilt


def _zeros_with_derivative(
    primals: Tree, like: list[Array], derivative: Callable[[Tree, Tree, list[Array]], list[Array]]
) -> list[Array]:
    """The matrix of a `custom_linear_solve` is differentiated, but neither evaluated nor rewritten. So h hides there.

    With h = 0, the solution of [[1, −h], [−h, 1]] (x, y) = (0, 1) is x = h / (1 − h²), which has h's first and second
    derivatives.
    """

    @jax.custom_jvp
    def h(primals: Tree, zeros: list[Array]) -> list[Array]:
        return zeros

    def h_jvp(args: tuple[Tree, list[Array]], tangents: tuple[Tree, list[Array]]) -> tuple[list[Array], list[Array]]:
        return h(*args), derivative(args[0], tangents[0], args[1])

    h.defjvp(h_jvp, symbolic_zeros=True)
    # `vmap` must map h's value wherever it maps h's tangent, so the zeros are made to depend on the result.
    zeros = [jnp.where(False, x, 0) for x in like]
    ones = [jnp.ones_like(x) for x in like]

    def matvec(vector: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        corners = h(primals, zeros)
        entries = list(zip(corners, *vector, strict=True))
        return [x - corner * y for corner, x, y in entries], [y - corner * x for corner, x, y in entries]

    solution: list[Array] = lax.custom_linear_solve(matvec, (zeros, ones), lambda _, vector: vector, symmetric=True)[0]
    return solution


@jax.custom_jvp
def clip_gradient(x: Array, limit: Array) -> Array:
    """`x`, whose cotangent is held within ±`limit`. Unlike a `custom_vjp`, it allows forward mode."""
    return x


@clip_gradient.defjvp
def _clip_gradient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, limit = primals
    return x, with_transpose(tangents[0], lambda dx: dx, lambda cotangent: lax.clamp(-limit, cotangent, limit))


def with_transpose(tangent: Array, forward: Callable[[Array], Array], backward: Callable[[Array], Array]) -> Array:
    """`forward(tangent)`, whose transpose is `backward`. A linear solve is the public way to give a map its own."""
    mapped: Array = lax.custom_linear_solve(lambda x: x, tangent, lambda _, x: forward(x), lambda _, x: backward(x))
    return mapped


def tangent_by(
    definition: Callable[[Tree], Tree],
    forward: Callable[[Tree], Tree],
    backward: Callable[[Tree], Tree],
    tangent: Tree,
    ndim: int,
) -> Tree:
    """The linear map `definition(tangent)`, as `forward` computes it and `backward` its transpose.

    Those two need no derivative: higher orders differentiate the definition. With J the map, the result is the y of
    the linear system x = tangent, y − J x = 0. The arrays have `ndim` batch axes.
    """

    @with_default_settings
    def matvec(unknown: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        x, y = unknown
        return x, map_arrays(jnp.subtract, y, definition(x))

    @with_default_settings
    def solve(_: object, right_side: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        x, y = right_side
        return x, map_arrays(jnp.add, y, forward(x))

    @with_default_settings
    def solve_transposed(_: object, right_side: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        x, y = right_side
        return map_arrays(jnp.add, x, backward(y)), y

    right_side = linked((tangent, map_arrays(jnp.zeros_like, tangent)), ndim)
    solution: Tree = lax.custom_linear_solve(matvec, right_side, solve, solve_transposed)[1]
    return solution


def linked(right_side: Tree, ndim: int) -> Tree:
    """JAX can transpose a linear solve only if every part of its right side depends on the tangents.

    Adding an empty sum of each part does that, and XLA removes it. The arrays have `ndim` batch axes.
    """
    zeros = [lax.slice_in_dim(x, 0, 0, axis=-1).sum(range(ndim, x.ndim)) for x in jax.tree.leaves(right_side)]
    link = sum(zeros[1:], zeros[0])
    return map_arrays(lambda x: x + jnp.expand_dims(link, range(ndim, x.ndim)), right_side)


def is_constant(tangents: object) -> bool:
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def dense_tangent(tangent: Tree, like: Tree) -> Tree:
    """With arrays in place of symbolic zeros. They take their sharding from the primals `like`."""

    def fill(leaf: Array | SymbolicZero, primal: Array) -> Any:
        if not isinstance(leaf, SymbolicZero):
            return leaf
        return zero_from_primal(primal) if leaf.dtype == jax.dtypes.float0 else jnp.zeros_like(primal)

    filled: Tree = jax.tree.map(fill, tangent, like)
    return filled


def no_tangent(outputs: Tree) -> Tree:
    """The tangent of outputs that have no derivative."""
    zeros: Tree = zero_from_primal(outputs, symbolic_zeros=True)
    return zeros
