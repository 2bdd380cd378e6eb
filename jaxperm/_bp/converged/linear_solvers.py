"""Solvers for symmetric positive definite systems. Matrices are `(k, k, batch)`, and vectors `(k, batch)`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import add_up
from jaxperm._runtime.loops import repeat, select_active, while_loop

_RIDGE_GROWTH = 8.0


class _Attempt(NamedTuple):
    factor: Array  # (batch, k, k)
    ridge: Array  # (batch,) for the next attempt
    has_failed: Array  # (batch,)


def cholesky_solver(matrix: Array, rounding: float) -> Callable[[Array], Array]:
    """Where rounding has left a matrix indefinite, a ridge is raised until it is not."""
    matrix = jnp.moveaxis(matrix, (0, 1), (-2, -1))
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)

    def attempt(last: _Attempt) -> _Attempt:
        factor = lax.linalg.cholesky(matrix + last.ridge[..., None, None] * identity, symmetrize_input=False)
        has_failed = jnp.isnan(factor[..., -1, -1]) & (last.ridge < 1)
        return _Attempt(factor, jnp.where(has_failed, _RIDGE_GROWTH * last.ridge + rounding, last.ridge), has_failed)

    ridge = jnp.zeros_like(matrix[..., 0, 0])
    factor = while_loop(lambda last: last.has_failed, attempt, _Attempt(matrix, ridge, ridge == 0), reads=matrix).factor
    return lambda vector: jax.scipy.linalg.cho_solve((factor, True), vector.T[..., None])[..., 0].T


class _Elimination(NamedTuple):
    """The next pivot's row and column are cut out before the update, so that XLA can do that in place."""

    table: Array  # (k, k, batch)
    pivot_row: Array  # (1, k, batch)
    multipliers: Array  # (k, 1, batch)


def ldl_solver(matrix: Array, least_pivot: float) -> Callable[[Array], Array]:
    """Gaussian elimination on small matrices side by side, where a library would take them one at a time.

    In place, the lower triangle becomes that of L⁻¹ and the diagonal D, for `matrix = L D Lᵀ`.
    """
    size = len(matrix)
    rows, cols, _ = np.indices((size, size, 1), np.int32)

    def safe(pivots: Array) -> Array:
        return jnp.where(jnp.abs(pivots) < least_pivot, least_pivot, pivots)

    def at_pivot(table: Array, k: Array) -> _Elimination:
        row = lax.dynamic_slice_in_dim(table, k, 1, 0, allow_negative_indices=False)
        col = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False)
        return _Elimination(table, jnp.where(k == cols[:1], 1, row), jnp.where(k < rows[:, :1], -col, 0) / safe(pivot))

    def eliminate(k: Array, last: _Elimination) -> _Elimination:
        cleared = jnp.where((k == cols) & (k < rows), 0, last.table)
        return at_pivot(cleared + last.multipliers * last.pivot_row, k + 1)

    table = repeat(size - 1, eliminate, at_pivot(matrix, jnp.int32(0)), reads=matrix).table
    pivots = safe(jnp.sum(jnp.where(rows == cols, table, 0), 1))
    inverse = jnp.where(rows > cols, table, (rows == cols).astype(table.dtype))

    def solve(vector: Array) -> Array:
        halfway = add_up(inverse * vector[None], 1) / pivots
        return add_up(inverse * halfway[:, None])

    return solve


class _Search(NamedTuple):
    solution: Array  # (k, batch)
    residual: Array  # (k, batch)
    direction: Array  # (k, batch)
    energy: Array  # (batch,) the residual's square under the preconditioner
    steps: Array  # (batch,)


def conjugate_gradients(
    matvec: Callable[[Array], Array], diagonal: Array, right_side: Array, target: Array, max_steps: int
) -> tuple[Array, Array]:
    """With Jacobi's preconditioner, until the squared residual is down to `target`. Gives the solution and that square.

    `jax.scipy.sparse.linalg.cg` would stop all matrices together, and divides by 0 on a null vector.
    """

    def is_unfinished(search: _Search) -> Array:
        return (search.energy > 0) & (jnp.sum(search.residual**2, 0) > target) & (search.steps < max_steps)

    def step(last: _Search) -> _Search:
        image = matvec(last.direction)
        curvature = jnp.sum(last.direction * image, 0)
        length = jnp.where(curvature > 0, last.energy, 0) / jnp.where(curvature > 0, curvature, 1)
        residual = last.residual - length * image
        energy = jnp.where(curvature > 0, jnp.sum(residual**2 / diagonal, 0), 0)
        direction = residual / diagonal + energy / jnp.where(last.energy > 0, last.energy, 1) * last.direction
        new = _Search(last.solution + length * last.direction, residual, direction, energy, last.steps + 1)
        return select_active(is_unfinished(last), new, last)

    energy = jnp.sum(right_side**2 / diagonal, 0)
    steps = jnp.zeros_like(energy, jnp.int32)
    first = _Search(jnp.zeros_like(right_side), right_side, right_side / diagonal, energy, steps)
    last = while_loop(is_unfinished, step, first, reads=(diagonal, right_side))
    return last.solution, jnp.sum(last.residual**2, 0)
