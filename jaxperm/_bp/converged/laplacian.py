"""The weighted Laplacian of the bipartite graph, for a tile with the batch last. Given conductances K, solve

    Σ_j K_ij (α_i + β_j) + ground_i α_i = excess_i      for each row, and likewise for each column.

Eliminating the larger side leaves its Schur complement, which is positive semidefinite although a dominant belief's
conductance is negative. Each block that must be matched in full has a null vector, which changes no belief.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.converged.linear_solvers import cholesky_solver, conjugate_gradients, ldl_solver
from jaxperm._problem.arithmetic import add_up, safe_unit
from jaxperm._problem.layouts import Dense, Layout
from jaxperm._problem.problem import COLS, ROWS, Edges, nan_unless, present
from jaxperm._runtime.platforms import MAX_SIDE_BY_SIDE

Lines = tuple[Array, Array]  # (n, batch) for the rows, and (m, batch) for the columns

# Conjugate gradients stop at this share of the first residual, in units of the square root of the dtype's epsilon.
_CG_TOLERANCE = 0.03
_CG_FAILURE = 0.01  # with more than this share of the largest excess left, the solution is NaN


class Laplacian(NamedTuple):
    layout: Layout
    conductances: Edges  # its unmatched parts are the grounds, and are never None
    kept: int  # the side that is left; the other is eliminated
    degrees: Array  # (n or m, batch) of the eliminated side; 1 for a forced line

    def across(self, potentials: Array, side: int) -> Array:
        """For each line of `side`, its conductances times the potentials at their other ends."""
        return self.layout.matvec(self.conductances.pairs, potentials, side)

    def ground(self, side: int) -> Array:
        return present(self.conductances.unmatched(side))

    def reduced(self) -> Array:
        """The Schur complement `(k, k, batch)` of a dense tile."""
        pairs = self.conductances.pairs if self.kept == ROWS else jnp.swapaxes(self.conductances.pairs, 0, 1)
        links = jnp.einsum("ij...,kj...->ik...", pairs / self.degrees, pairs, precision=lax.Precision.HIGHEST)
        is_diagonal = _is_diagonal(links)
        links = jnp.where(is_diagonal, 0, links)
        # The diagonal is the sum of the links, and not a difference of degrees, so that the null vectors stay exact.
        to_ground = self.ground(self.kept) + self.across(self.ground(1 - self.kept) / self.degrees, self.kept)
        return jnp.where(is_diagonal, (add_up(links, 1) + to_ground)[:, None], -links)


def _is_diagonal(matrix: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, matrix.shape, 0) == lax.broadcasted_iota(jnp.int32, matrix.shape, 1)


def kept_side(layout: Layout) -> int:
    return ROWS if layout.shape[ROWS] <= layout.shape[COLS] else COLS


def build_laplacian(layout: Layout, conductances: Edges) -> Laplacian:
    kept = kept_side(layout)
    degrees = layout.sum(conductances.pairs, 1 - kept) + present(conductances.unmatched(1 - kept))
    return Laplacian(layout, conductances, kept, jnp.where(degrees == 0, 1, degrees))


def factorise(laplacian: Laplacian, cg_steps: int | None) -> Callable[[Lines, Lines], Lines]:
    """A function from the excesses to the α and β that remove them.

    Its second argument is the excess that the caller began with, which says how small is small enough. `cg_steps` is
    the most that conjugate gradients may take before they give NaN, or None for a direct solution of a dense tile.
    """
    kept, eliminated = laplacian.kept, 1 - laplacian.kept
    solve_directly = _direct_solver(laplacian) if cg_steps is None else None

    def eliminate(excess: Lines) -> Array:
        return excess[kept] - laplacian.across(excess[eliminated] / laplacian.degrees, kept)

    def solve(excess: Lines, first_excess: Lines) -> Lines:
        if solve_directly is not None:
            own = solve_directly(eliminate(excess))
        else:
            own = _solve_iteratively(laplacian, eliminate(excess), eliminate(first_excess), present(cg_steps))
        other = (excess[eliminated] - laplacian.across(own, eliminated)) / laplacian.degrees
        return (own, other) if kept == ROWS else (other, own)

    return solve


def _direct_solver(laplacian: Laplacian) -> Callable[[Array], Array]:
    """O(k³), whatever the conditioning.

    The matrix is equilibrated, and a ridge just above rounding pins its null space.
    """
    reduced = laplacian.reduced()
    size = add_up(jnp.abs(reduced), 1) + laplacian.layout.sum(jnp.abs(laplacian.conductances.pairs), laplacian.kept)
    scale = lax.rsqrt(jnp.where(size == 0, 1, size))
    rounding = 4 * float(jnp.finfo(size.dtype).eps)
    ridge = jnp.where(size == 0, jnp.ones_like(size), rounding)
    matrix = reduced * scale[:, None] * scale[None] + jnp.where(_is_diagonal(reduced), ridge[:, None], 0)

    is_side_by_side = matrix.ndim > 2 and len(matrix) <= MAX_SIDE_BY_SIDE
    solve = (ldl_solver if is_side_by_side else cholesky_solver)(matrix, rounding)
    return lambda excess: scale * solve(scale * excess)


def _solve_iteratively(laplacian: Laplacian, excess: Array, first_excess: Array, max_steps: int) -> Array:
    """Linear in the edges for each step, and with no matrix."""
    layout, pairs = laplacian.layout, laplacian.conductances.pairs
    kept, eliminated = laplacian.kept, 1 - laplacian.kept
    ground = laplacian.ground(kept)
    eps = jnp.finfo(pairs.dtype).eps
    size = layout.sum(jnp.abs(pairs), kept) + ground
    diagonal = jnp.abs(layout.sum(pairs * (1 - pairs / layout.broadcast(laplacian.degrees, eliminated)), kept) + ground)
    ridge = jnp.where(size == 0, jnp.ones_like(size), 4 * eps * (size + diagonal))

    def matvec(vector: Array) -> Array:
        means = laplacian.across(vector, eliminated) / laplacian.degrees
        flows = pairs * (layout.broadcast(vector, kept) - layout.broadcast(means, eliminated))
        return layout.sum(flows, kept) + (ground + ridge) * vector

    unit = safe_unit(jnp.maximum(jnp.abs(excess), jnp.abs(first_excess)))  # squares of small numbers would underflow
    target = _CG_TOLERANCE**2 * eps * jnp.sum((first_excess / unit) ** 2, 0)
    solution, squared_residual = conjugate_gradients(matvec, diagonal + ridge, excess / unit, target, max_steps)
    limit = target if isinstance(layout, Dense) else _CG_FAILURE**2  # a dense matrix has the direct solver to turn to
    return unit * solution + nan_unless(squared_residual <= limit, unit.dtype)
