"""Solvers for a weighted Laplacian of the bipartite graph, on a tile.

The system is `Σ_j C_ij (α_i + β_j) + ground_i α_i = excess_i` for each row, and likewise for each column. Eliminating
one side leaves a positive semidefinite system on the other, although a dominant belief's conductance is negative.
Each closed block has a null vector, which changes no belief.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxperm._batching.loops import repeat, select, while_loop
from jaxperm._batching.plans import MAX_SIDE_BY_SIDE
from jaxperm._input.problem import COLS, ROWS, Edges, nan_unless
from jaxperm._structure.arithmetic import add_up
from jaxperm._structure.layouts import Dense, Layout

Lines = tuple[Array, Array]
Solver = Callable[[Array], Array]

# Conjugate gradients stop at this share of the first residual, in units of the square root of the dtype's epsilon.
_CG_TOLERANCE = 0.03
_RIDGE_GROWTH = 8.0
_CG_FAILURE = 0.01  # with more than this share of the largest excess left, the solution is NaN


class Laplacian(NamedTuple):
    layout: Layout
    conductances: Edges  # its unmatched parts are the grounds, and are never None
    kept: int  # the side that is left; the other is eliminated
    degrees: Array  # of the eliminated side; 1 for a forced line

    def across(self, potentials: Array, side: int) -> Array:
        """For each line of `side`, its conductances times the potentials at their other ends."""
        return self.layout.weigh(self.conductances.pairs, potentials, side)

    def leak(self) -> Array:
        """The kept lines' conductance to the ground, directly or through an eliminated line."""
        gone = self.conductances.unmatched(1 - self.kept) / self.degrees
        return self.conductances.unmatched(self.kept) + self.across(gone, self.kept)

    def reduced(self) -> Array:
        """The Schur complement `(k, k, lanes)` of a dense tile."""
        pairs = self.conductances.pairs if self.kept == ROWS else jnp.swapaxes(self.conductances.pairs, 0, 1)
        links = jnp.einsum("ij...,kj...->ik...", pairs / self.degrees, pairs, precision=lax.Precision.HIGHEST)
        is_diagonal = _is_diagonal(links)
        links = jnp.where(is_diagonal, 0, links)
        # The diagonal is the sum of the links, and not a difference of degrees, so that the null vectors stay exact.
        return jnp.where(is_diagonal, (links.sum(1) + self.leak())[:, None], -links)


def _is_diagonal(matrix: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, matrix.shape, 0) == lax.broadcasted_iota(jnp.int32, matrix.shape, 1)


def kept_side(layout: Layout) -> int:
    return ROWS if layout.shape[ROWS] <= layout.shape[COLS] else COLS


def safe_unit(sizes: Array) -> Array:
    """The largest size in each lane, held where it and its reciprocal are normal numbers."""
    tiny = jnp.finfo(sizes.dtype).tiny
    return jnp.clip(sizes.max(0), 4 * tiny, 0.25 / tiny)


def build_laplacian(layout: Layout, conductances: Edges) -> Laplacian:
    kept = kept_side(layout)
    degrees = layout.sum(conductances.pairs, 1 - kept) + conductances.unmatched(1 - kept)
    return Laplacian(layout, conductances, kept, jnp.where(degrees == 0, 1, degrees))


def factorise(graph: Laplacian, steps: int | None) -> Callable[[Lines, Lines], Lines]:
    """A function from the rows' and columns' excesses to the α and β that remove them.

    Its second argument is the excess that the caller began with, which says how small is small enough. `steps` is the
    most that conjugate gradients may take before they give NaN, or None for a direct solution of a dense tile.
    """
    kept, gone = graph.kept, 1 - graph.kept
    direct = _direct_solver(graph) if steps is None else None

    def reduce(excess: Lines) -> Array:
        return excess[kept] - graph.across(excess[gone] / graph.degrees, kept)

    def solve(excess: Lines, scale: Lines) -> Lines:
        own = direct(reduce(excess)) if direct else _conjugate_gradients(graph, reduce(excess), reduce(scale), steps)
        other = (excess[gone] - graph.across(own, gone)) / graph.degrees
        return (own, other) if kept == ROWS else (other, own)

    return solve


def _direct_solver(graph: Laplacian) -> Solver:
    """O(k³), whatever the conditioning. A ridge just above rounding pins the null vectors."""
    reduced = graph.reduced()
    size = jnp.sum(jnp.abs(reduced), 1) + graph.layout.sum(jnp.abs(graph.conductances.pairs), graph.kept)
    unit, rounding = lax.rsqrt(jnp.where(size == 0, 1, size)), 4 * jnp.finfo(size.dtype).eps
    ridge = jnp.where(size == 0, jnp.ones_like(size), rounding)
    matrix = reduced * unit[:, None] * unit[None] + jnp.where(_is_diagonal(reduced), ridge[:, None], 0)
    solve = (
        _by_elimination(matrix, rounding)
        if matrix.ndim > 2 and len(matrix) <= MAX_SIDE_BY_SIDE
        else _by_cholesky(matrix, rounding)
    )
    return lambda excess: unit * solve(unit * excess)


def _by_cholesky(matrix: Array, rounding: float) -> Solver:
    """Where rounding has left a matrix indefinite, its ridge is raised until it is not."""
    matrix = jnp.moveaxis(matrix, (0, 1), (-2, -1))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge = jnp.where(state[2], _RIDGE_GROWTH * state[1] + rounding, state[1])
        raised = matrix + jnp.maximum(ridge, 0)[..., None, None] * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
        factor = lax.linalg.cholesky(raised, symmetrize_input=False)
        return factor, ridge, jnp.isnan(factor[..., -1, -1]) & (ridge < 1)

    ridge = jnp.full_like(matrix[..., 0, 0], -rounding / _RIDGE_GROWTH)  # so that the first attempt adds none
    factor = while_loop(lambda state: state[2], attempt, (matrix, ridge, ridge < 0), reads=matrix)[0]
    return lambda vector: jax.scipy.linalg.cho_solve((factor, True), vector.T[..., None])[..., 0].T


def _by_elimination(matrix: Array, least_pivot: float) -> Solver:
    """Small matrices side by side, where a library would take them one at a time.

    In place, the lower triangle becomes that of L⁻¹ and the diagonal D, for `matrix = L D Lᵀ`.
    """
    rows, cols = (lax.broadcasted_iota(jnp.int32, (len(matrix), len(matrix), 1), axis) for axis in (0, 1))

    def safe(pivots: Array) -> Array:
        return jnp.where(jnp.abs(pivots) < least_pivot, least_pivot, pivots)

    def cut(table: Array, k: Array) -> tuple[Array, Array]:
        """Cut out before the update, so that it can be done in place."""
        row, col = (lax.dynamic_slice_in_dim(table, k, 1, axis, allow_negative_indices=False) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False)
        return jnp.where(cols[:1] == k, 1, row), jnp.where(rows[:, :1] > k, -col, 0) / safe(pivot)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, row, factors = state
        table = jnp.where((cols == k) & (rows > k), 0, table) + factors * row
        return table, *cut(table, k + 1)

    table = repeat(len(matrix) - 1, eliminate, (matrix, *cut(matrix, jnp.int32(0))), reads=matrix)[0]
    pivots = safe(jnp.sum(jnp.where(rows == cols, table, 0), 1))
    inverse = jnp.where(rows > cols, table, (rows == cols).astype(table.dtype))
    return lambda vector: add_up(inverse * (add_up(inverse * vector[None], 1) / pivots)[:, None])


def _conjugate_gradients(graph: Laplacian, excess: Array, scale: Array, steps: Any) -> Array:
    """Linear in the edges for each step, and with no matrix."""
    layout, pairs, kept, gone = graph.layout, graph.conductances.pairs, graph.kept, 1 - graph.kept
    ground, eps = graph.conductances.unmatched(kept), jnp.finfo(pairs.dtype).eps
    size = layout.sum(jnp.abs(pairs), kept) + ground
    diagonal = layout.sum(pairs * (1 - pairs / layout.spread(graph.degrees, gone)), kept) + ground
    ridge = jnp.where(size == 0, jnp.ones_like(size), 4 * eps * (size + jnp.abs(diagonal)))
    diagonal = jnp.abs(diagonal) + ridge

    def times(vector: Array) -> Array:
        means = graph.across(vector, gone) / graph.degrees
        flows = pairs * (layout.spread(vector, kept) - layout.spread(means, gone))
        return layout.sum(flows, kept) + (ground + ridge) * vector

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, progress, count = state
        image = times(direction)
        curvature = jnp.sum(direction * image, 0)
        length = jnp.where(curvature > 0, progress, 0) / jnp.where(curvature > 0, curvature, 1)
        residual -= length * image
        further = jnp.where(curvature > 0, jnp.sum(residual**2 / diagonal, 0), 0)
        turned = residual / diagonal + further / jnp.where(progress > 0, progress, 1) * direction
        return select(unfinished(state), (solution + length * direction, residual, turned, further, count + 1), state)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > 0) & (jnp.sum(state[1] ** 2, 0) > enough) & (state[4] < steps)

    unit = safe_unit(jnp.maximum(jnp.abs(excess), jnp.abs(scale)))  # squares of small numbers would underflow
    excess, scale = excess / unit, scale / unit
    enough = _CG_TOLERANCE**2 * eps * jnp.sum(scale**2, 0)
    progress = jnp.sum(excess**2 / diagonal, 0)
    start: Any = jnp.zeros_like(excess), excess, excess / diagonal, progress, jnp.zeros_like(progress, jnp.int32)
    solution, residual, *_ = while_loop(unfinished, step, start, reads=(pairs, excess))
    limit = enough if isinstance(layout, Dense) else _CG_FAILURE**2  # a dense matrix has the direct solver to turn to
    return unit * solution + nan_unless(jnp.sum(residual**2, 0) <= limit, unit.dtype)
