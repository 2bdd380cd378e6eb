"""How the beliefs answer a change in the logits.

The objective's curvature in a pair's belief is `1 / C`, with the conductance `C = B (1 − B) / (1 − (1 + c) B)`. So a
change g in the logits moves the beliefs by `dB = C ∘ (g − α_i − β_j)`, where α and β keep each line's sum.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import only_if, repeat
from jaxperm._batching.stacks import in_lanes
from jaxperm._bethe.laplacian import build_laplacian, factorise, kept_side, safe_unit
from jaxperm._bethe.sweep import unmatched_power
from jaxperm._input.problem import COLS, ROWS, SIDES, Edges, Problem, per_matrix
from jaxperm._structure.layouts import DOMINANT, Layout, layout_of
from jaxperm._transforms.settings import with_default_settings

# Smaller beliefs count as 0, so that a line is either forced or has conductances well within range.
LEAST_BELIEF = 1e-12
STIFF_BELIEF = 0.25  # stiffening sets in above this
# After k solves, a mode of curvature κ has 1 − ρ^k of its true response, where ρ = stiffening / (κ + stiffening).
# Steps of these lengths give 1 − 4ρ³ + 3ρ⁴: all of it for a firm mode, and none for a flat one, along an exact tie.
_STEPS = (1.0, 1.0, 1.0, -3.0)
_MAX_CG_STEPS = 20_000
# One large dense matrix tries conjugate gradients, for about as long as the direct solver would take. They need few
# steps where lines may stay unmatched or the beliefs are well mixed. Chosen on `keypoints`.
_LEAST_SIDE_FOR_CG, _LINES_PER_CG_STEP = 384, 16


class Curvature(NamedTuple):
    beliefs: Edges  # B, with its unmatched parts filled in
    complements: Array  # 1 − B
    stiffening: Array  # what was added to 1 − (1 + c) B
    denominators: Array  # that sum, never near 0
    conductances: Edges  # of all copies of a column together


def find_curvature(layout: Layout, beliefs: Edges, fraction: Array | None) -> Curvature:
    """The curvature of a tile's objective, stiffened slightly at large beliefs.

    Bethe's objective is flat along exact ties, and C has a pole. Stiffening mends both.
    """
    pairs = jnp.where(layout.all_copies(beliefs.pairs) < LEAST_BELIEF, 0, beliefs.pairs)
    rows, cols = jax.tree.map(lambda x: jnp.where(x < LEAST_BELIEF, 0, x), beliefs[1:])
    # The Laplacian is semidefinite only if the beliefs of each eliminated line add up to 1, not just within `tol`.
    side = 1 - kept_side(layout)
    total = layout.sum(pairs, side)
    if rows is None:
        rows, cols = (jnp.zeros_like(total, shape=(size, *total.shape[1:])) for size in layout.shape)
    lines = [rows, cols]
    scale = 1 / jnp.maximum(total + lines[side], 0.5)
    pairs, lines[side] = pairs * layout.spread(scale, side), lines[side] * scale
    others = layout.sum(jnp.where(pairs > DOMINANT, 0, pairs), side) + lines[side]
    complements, (rows, cols) = jnp.where(pairs > DOMINANT, layout.spread(others, side), 1 - pairs), lines

    # The Schur complement squares this factor, and must keep it above rounding.
    amount = 3e-3 if pairs.dtype == jnp.float32 else 1e-6
    plain = complements - (pairs if fraction is None else fraction * pairs)
    stiffening = amount * jnp.minimum(jnp.maximum(pairs / STIFF_BELIEF - 1, 0), 1)
    stiffening = lax.stop_gradient(jnp.where(jnp.abs(plain + stiffening) < amount, amount - plain, stiffening))
    denominators, power = plain + stiffening, unmatched_power(fraction)
    conductances = Edges(
        layout.all_copies(pairs * complements / denominators), power * rows, power * layout.all_lines(cols, COLS)
    )
    return Curvature(Edges(pairs, rows, cols), complements, stiffening, denominators, conductances)


def respond(optimum: Problem, forces: Edges) -> Edges:
    """Solve `z / C + α_i + β_j = forces.pairs` with `Σ_j z − C_unmatched α_i = forces.rows`, and likewise for columns.

    `optimum` holds the beliefs as its edges. The result is z, α and β. The system is symmetric, so reverse mode solves
    it again, and higher derivatives come from its matrix.
    """
    ndim, fraction = len(optimum.batch_shape), optimum.fraction
    # With counts the system is symmetric in the flows of all copies together.
    counts = None if optimum.counts is None else optimum.counts.astype(forces.pairs.dtype)

    def of_one_copy(flows: Array) -> Array:
        return flows if counts is None else flows / optimum.spread(counts, COLS)

    @with_default_settings
    def matvec(unknown: Edges) -> Edges:
        beliefs = optimum.edges.pairs
        counts_at_all = optimum.all_copies(Edges(beliefs)).pairs > LEAST_BELIEF
        beliefs = jnp.where(counts_at_all & (beliefs < 1), beliefs, 0.5)
        stiffness = 1 / beliefs - (1 if fraction is None else per_matrix(fraction, beliefs)) / (1 - beliefs)
        pairs = (
            stiffness * of_one_copy(unknown.pairs)
            + optimum.spread(unknown.rows, ROWS)
            + optimum.spread(unknown.cols, COLS)
        )
        lines = [optimum.line_sums(unknown.pairs, side) for side in SIDES]
        if optimum.edges.has_slack:
            power = 1 if fraction is None else unmatched_power(fraction)[..., None]
            lines = [
                lines[k] - power * optimum.all_copies(optimum.edges).unmatched(k) * unknown.unmatched(k) for k in SIDES
            ]
        return Edges(pairs, *lines)

    @with_default_settings
    def solve(_: Any, forces: Edges) -> Edges:
        return in_lanes(_solve_tile, (optimum, forces), ndim, optimum.pair_shape)

    # JAX can transpose the solve only if every part of its right side depends on the tangents.
    link: Any = 0 * sum(x[(..., *[0] * (x.ndim - ndim))] for x in forces)
    forces = forces if counts is None else forces._replace(cols=forces.cols * counts)
    forces = jax.tree.map(lambda x: x + per_matrix(link, x), forces)
    response = lax.custom_linear_solve(matvec, forces, solve, symmetric=True)
    return response._replace(pairs=of_one_copy(response.pairs))


def _solve_tile(tile: tuple[Problem, Edges]) -> Edges:
    pairs = tile[0].edges.pairs
    if tile[0].pattern is not None:
        return _solve(tile, _MAX_CG_STEPS)
    if pairs.ndim > 2 or min(pairs.shape) < _LEAST_SIDE_FOR_CG:
        return _solve(tile, None)
    tried = _solve(tile, min(pairs.shape) // _LINES_PER_CG_STEP)
    return only_if(jnp.isnan(tried.rows[0] + tried.cols[0]), lambda _: _solve(tile, None), tried, reads=tile)


def _solve(tile: tuple[Problem, Edges], steps: int | None) -> Edges:
    """The stiffening is undone by solving again with its force added back. That also mends the rounding."""
    optimum, forces = tile
    layout = layout_of(optimum)
    forces = forces._replace(pairs=jnp.where(layout.all_copies(optimum.edges.pairs) < LEAST_BELIEF, 0, forces.pairs))
    sizes = [layout.max(jnp.abs(forces.pairs), ROWS), jnp.abs(forces.rows), jnp.abs(forces.cols)]
    unit = safe_unit(jnp.concatenate(sizes))  # so that the response is linear at any scale
    forces = jax.tree.map(lambda x: x / unit, forces)
    curvature = find_curvature(layout, optimum.edges, optimum.fraction)
    conductances, relief = curvature.conductances, curvature.stiffening / curvature.denominators
    layout = dataclasses.replace(layout, counts=None)
    remove = factorise(build_laplacian(layout, conductances), steps)

    def flows(state: Edges) -> Array:
        """Given α and β, and in place of the pairs the flows of the solve before."""
        pull = forces.pairs - layout.spread(state.rows, ROWS) - layout.spread(state.cols, COLS)
        return conductances.pairs * pull + relief * state.pairs

    def excess(state: Edges) -> Any:
        pairs = flows(state)
        return tuple(
            layout.sum(pairs, k) - conductances.unmatched(k) * state.unmatched(k) - forces.unmatched(k) for k in SIDES
        )

    def solve(index: Array, state: Edges) -> Edges:
        alpha, beta = remove(excess(state), first_excess)
        new, length = Edges(state.pairs, state.rows + alpha, state.cols + beta), jnp.asarray(_STEPS, unit.dtype)[index]
        return jax.tree.map(lambda a, b: (1 - length) * a + length * b, state, new._replace(pairs=flows(new)))

    zeros = jax.tree.map(jnp.zeros_like, forces)
    first_excess = excess(zeros)
    return jax.tree.map(lambda x: x * unit, repeat(len(_STEPS), solve, zeros, reads=tile))
