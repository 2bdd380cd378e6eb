"""What people write without jaxperm. `python -m jaxperm` and the benchmarks time these beside it."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.special import xlogy
from jax.typing import ArrayLike


class _PlainState(NamedTuple):
    sweeps: Array
    to_rows: Array  # (n, n) the columns' messages
    beliefs: Array
    residual: Array


def plain_bethe(logits: Array, tol: float = 1e-4, max_iter: int = 1000) -> Array:
    """Huang and Jebara's algorithm for one square matrix, in its quickest plain form.

    It has one number for each message, and neither logarithms nor damping in its loop. Its gradient is the beliefs.
    """
    weights = jax.nn.softmax(lax.stop_gradient(logits))

    def send(received: Array, axis: int) -> tuple[Array, Array]:
        products = weights * received
        total = products.sum(axis, keepdims=True)
        return 1 / jnp.maximum(total - products, 1e-7 * total), products / total

    def sweep(state: _PlainState) -> _PlainState:
        to_cols, by_rows = send(state.to_rows, axis=1)
        to_rows, by_cols = send(to_cols, axis=0)
        return _PlainState(state.sweeps + 1, to_rows, by_cols, jnp.abs(by_rows - by_cols).sum(1).max())

    start = _PlainState(jnp.int32(0), jnp.ones_like(weights), weights, jnp.array(jnp.inf, weights.dtype))
    beliefs = lax.while_loop(lambda state: (state.residual > tol) & (state.sweeps < max_iter), sweep, start).beliefs
    score = beliefs * jnp.where(beliefs > 0, logits, 0)
    return (score - xlogy(beliefs, beliefs) + xlogy(1 - beliefs, 1 - beliefs)).sum()


def sinkhorn(
    logits: Array, iterations: int = 20, row_sums: ArrayLike = 1, col_sums: ArrayLike = 1, unroll: bool = True
) -> Array:
    """The Sinkhorn iterations that people write by hand, in the quicker form without logarithms."""

    def iterate(_: object, soft: Array) -> Array:
        soft /= soft.sum(-2, keepdims=True) / col_sums + 1e-12
        return soft / (soft.sum(-1, keepdims=True) / row_sums + 1e-12)

    soft: Array = lax.fori_loop(0, iterations, iterate, jax.nn.softmax(logits), unroll=unroll)
    return soft


def sinkhorn_by_scalings(
    logits: Array, iterations: int = 20, row_sums: ArrayLike = 1, col_sums: ArrayLike = 1, unroll: bool = True
) -> Array:
    """The same result, as an expert writes it. Only a vector for each side changes, so the gradient stores little."""
    kernel = jax.nn.softmax(logits)

    def iterate(_: object, scalings: tuple[Array, Array]) -> tuple[Array, Array]:
        cols = jnp.divide(col_sums, (kernel * scalings[0]).sum(-2, keepdims=True) + 1e-30)
        return jnp.divide(row_sums, (kernel * cols).sum(-1, keepdims=True) + 1e-30), cols

    ones = jnp.ones_like(kernel[..., :1]), jnp.ones_like(kernel[..., :1, :])
    rows, cols = lax.fori_loop(0, iterations, iterate, ones, unroll=unroll)
    soft: Array = rows * kernel * cols
    return soft


# Which of these is the fastest depends on the device and on the shapes, so a fair race tries them all.
SINKHORN_FORMS = {
    f"{name}, {'unrolled' if unroll else 'in a loop'}": functools.partial(form, unroll=unroll)
    for name, form in (("matrix", sinkhorn), ("vectors", sinkhorn_by_scalings))
    for unroll in (False, True)
}


def every_permutation_loss(costs: Array) -> Array:
    """The least total cost of each `(n, n)` matrix, as permutation-invariant training usually finds it."""
    n = costs.shape[-1]
    permutations = np.eye(n, dtype=np.float32)[list(itertools.permutations(range(n)))]
    return jnp.einsum("bij,pij->bp", costs, permutations, precision="highest").min(-1)


def optax_loss(costs: Array) -> Array:
    """The least total cost of each matrix, by Optax's Hungarian method."""
    rows, cols = jax.vmap(optax.assignment.hungarian_algorithm)(lax.stop_gradient(costs))
    chosen: Array = jax.vmap(lambda matrix, i, j: matrix[i, j])(costs, rows, cols)
    return chosen.sum(-1)
