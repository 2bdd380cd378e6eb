"""Custom derivatives that hold inside `lax.scan` and `lax.map`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxperm._transforms.settings import with_default_settings


def with_derivative(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`function(static, *arrays)` with the JVP `rule(static, primals, tangents)`, which is given symbolic zeros.

    Up to jax 0.10, differentiating a scan replaces each `custom_jvp` in it by its body, so that the next derivative
    goes through the body. Ours therefore stops the gradient, and carries the rule again where that step cannot reach.
    """
    rule = with_default_settings(rule)

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def call(static: Any, *primals: Any) -> Any:
        outputs, structure = jax.tree.flatten(function(static, *lax.stop_gradient(primals)))
        moving = [k for k, x in enumerate(outputs) if jnp.issubdtype(x.dtype, jnp.floating)]

        def tangents_of_moving(primals: Any, tangents: Any, like: list[Array]) -> list[Array]:
            leaves = jax.tree.leaves(rule(static, primals, tangents)[1])
            parts = dense_tangent([leaves[k] for k in moving], like)
            # JAX can transpose the solve only if every part depends on the tangents.
            link = jnp.where(False, sum(part.sum() for part in parts), 0)
            return [part + link.astype(part.dtype) for part in parts]

        for k, zero in zip(moving, _hide(tangents_of_moving, primals, [outputs[k] for k in moving]), strict=True):
            outputs[k] = outputs[k] + zero
        return jax.tree.unflatten(structure, outputs)

    call.defjvp(rule, symbolic_zeros=True)

    def call_if_traced(static: Any, *primals: Any) -> Any:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(primals))
        return (call if is_traced else function)(static, *primals)

    return call_if_traced


def _hide(rule: Callable[[Any, Any, list[Array]], list[Array]], primals: Any, like: list[Array]) -> list[Array]:
    """Zeros whose derivative in `primals` is `rule`, and which cost nothing to compute.

    The matrix of a `custom_linear_solve` is differentiated, but neither evaluated nor rewritten. With h = 0, the
    solution of [[1, -h], [-h, 1]] (x, y) = (0, 1) is x = h / (1 - h²), which has h's first and second derivatives.
    """

    @jax.custom_jvp
    def h(primals: Any, zeros: list[Array]) -> list[Array]:
        return zeros

    h.defjvp(lambda args, tangents: (h(*args), rule(args[0], tangents[0], args[1])), symbolic_zeros=True)
    # `vmap` must map h's value wherever it maps h's tangent, so the zeros are made to depend on the outputs.
    zeros, ones = [jnp.where(False, x, 0) for x in like], [jnp.ones_like(x) for x in like]

    def matvec(vector: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        corner, (x, y) = h(primals, zeros), vector
        return jax.tree.map(lambda a, b, c: a - c * b, (x, y), (y, x), (corner, corner))

    return lax.custom_linear_solve(matvec, (zeros, ones), lambda _, vector: vector, symmetric=True)[0]


def is_constant(tangents: Any) -> bool:
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def dense_tangent(tangent: Any, like: Any = None) -> Any:
    """With arrays in place of symbolic zeros. They take their sharding from `like`, if it is given."""

    def fill(leaf: Any, primal: Any = None) -> Any:
        if not isinstance(leaf, SymbolicZero):
            return leaf
        if primal is None:
            return jnp.zeros(leaf.shape, leaf.dtype)
        return jnp.zeros_like(primal) if leaf.dtype != jax.dtypes.float0 else zero_from_primal(primal)

    return jax.tree.map(fill, tangent) if like is None else jax.tree.map(fill, tangent, like)


def no_tangent(outputs: Any) -> Any:
    """The tangent of outputs that have no derivative."""
    return zero_from_primal(outputs, symbolic_zeros=True)
