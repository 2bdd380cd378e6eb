"""The linear response of the beliefs: how they move when the logits change by g.

The objective's curvature in a pair's belief is 1 / K, with the conductance `K = B (1 − B) / (1 − (1 + c) B)`. So

    dB_ij = K_ij (g_ij − α_i − β_j)

where the Lagrange multipliers α and β keep each row's and column's sum. They solve a Laplacian system.

At c = 1 the objective is flat along exact ties, and K has a pole at B = ½. So the curvature is regularised at large
beliefs, and iterated Tikhonov regularisation takes that back out of every mode that is not flat. At a lower fraction
no mode is flat, and only a belief next to the pole is regularised. Most such matrices then need a single solve.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.converged.laplacian import Lines, build_laplacian, factorise, kept_side
from jaxperm._bp.shared.messages import unmatched_power
from jaxperm._problem.arithmetic import safe_unit
from jaxperm._problem.layouts import DOMINANT, Layout, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, per_matrix
from jaxperm._runtime.batching import in_tiles_batch_last
from jaxperm._runtime.custom_jvp import linked
from jaxperm._runtime.loops import only_if, select_active, while_loop
from jaxperm._runtime.settings import with_default_settings

# Smaller beliefs count as 0, so that a line is either forced or has conductances well within range.
_LEAST_BELIEF = 1e-12
STIFF_BELIEF = 0.25  # the regularisation sets in above this
# After k solves, a mode of curvature κ has 1 − ρ^k of its true response, where ρ = stiffening / (κ + stiffening).
# Steps of these lengths give 1 − 4ρ³ + 3ρ⁴: all of it for a firm mode, and none for a flat one.
_STEP_LENGTHS = (1.0, 1.0, 1.0, -3.0)
_MAX_FIRM_FRACTION = 0.9  # up to this, no mode is nearly flat
_SOLVED = 100  # the excess that may be left where no mode is flat, in units of the first one's rounding
_MAX_CG_STEPS = 20_000
# One large dense matrix tries conjugate gradients, for about as long as the direct solver would take. They need few
# steps where lines may stay unmatched or the beliefs are well mixed. Chosen on `keypoints`.
_LEAST_SIDE_FOR_CG = 384
_LINES_PER_CG_STEP = 16


class Forces(NamedTuple):
    """The right side of the system."""

    pairs: Array  # (..., n, m) g
    rows: Array  # (..., n) the change that is wanted in each row's sum
    cols: Array  # (..., m)


class Response(NamedTuple):
    """Its solution."""

    flows: Array  # (..., n, m) dB
    alpha: Array  # (..., n)
    beta: Array  # (..., m)


def solve_response(optimum: Problem, forces: Forces) -> Response:
    """Solve the system of `_apply_system`. `optimum` has the beliefs as its edges, and the batch first.

    The system is symmetric, so reverse mode solves it again, and higher derivatives come from its matrix.
    """
    ndim = len(optimum.batch_shape)
    if optimum.counts is not None:  # it is symmetric in the flows of all copies together
        forces = forces._replace(cols=forces.cols * optimum.counts.astype(forces.cols.dtype))

    # JAX wants one tree type on both sides, so the forces travel as a `Response`.
    @with_default_settings
    def matvec(unknown: Response) -> Response:
        return Response(*_apply_system(optimum, unknown))

    @with_default_settings
    def solve(_: object, right_side: Response) -> Response:
        return in_tiles_batch_last(_solve_tile, (optimum, Forces(*right_side)), ndim, optimum.footprint)

    response: Response = lax.custom_linear_solve(matvec, linked(Response(*forces), ndim), solve, symmetric=True)
    return response._replace(flows=_of_one_copy(optimum, response.flows))


def _apply_system(optimum: Problem, unknown: Response) -> Forces:
    """`dB / K + α_i + β_j` for each pair, and `Σ_j dB − K_unmatched α_i` for each row, and likewise each column."""
    totals = optimum.all_copies(optimum.edges)
    beliefs = optimum.edges.pairs
    beliefs = jnp.where((totals.pairs > _LEAST_BELIEF) & (beliefs < 1), beliefs, 0.5)
    fraction = 1 if optimum.fraction is None else per_matrix(optimum.fraction, beliefs)
    curvature = 1 / beliefs - fraction / (1 - beliefs)

    pairs = curvature * _of_one_copy(optimum, unknown.flows)
    pairs += optimum.broadcast(unknown.alpha, ROWS) + optimum.broadcast(unknown.beta, COLS)
    rows = optimum.line_sums(unknown.flows, ROWS)
    cols = optimum.line_sums(unknown.flows, COLS)
    if totals.has_slack:
        power = 1 if optimum.fraction is None else unmatched_power(optimum.fraction[..., None])
        rows -= power * totals.rows * unknown.alpha
        cols -= power * totals.cols * unknown.beta
    return Forces(pairs, rows, cols)


def _of_one_copy(optimum: Problem, flows: Array) -> Array:
    return flows if optimum.counts is None else flows / optimum.broadcast(optimum.counts.astype(flows.dtype), COLS)


def _solve_tile(tile: tuple[Problem, Forces]) -> Response:
    """Choose the solver for the Laplacian. From here on the batch is last."""
    optimum, forces = tile
    beliefs = optimum.edges.pairs
    if optimum.pattern is not None:
        return _solve_regularised(optimum, forces, _MAX_CG_STEPS)
    if beliefs.ndim > 2 or min(beliefs.shape) < _LEAST_SIDE_FOR_CG:
        return _solve_regularised(optimum, forces, None)
    tried = _solve_regularised(optimum, forces, min(beliefs.shape) // _LINES_PER_CG_STEP)
    has_failed = jnp.isnan(tried.alpha[0] + tried.beta[0])
    return only_if(has_failed, lambda _: _solve_regularised(optimum, forces, None), tried, reads=tile)


class _Refinement(NamedTuple):
    response: Response
    excess: Lines  # what the next solve has to remove
    solves: Array  # ()
    is_done: Array  # (batch,)


def _solve_regularised(optimum: Problem, forces: Forces, cg_steps: int | None) -> Response:
    """Each solve adds back the force of the regularisation on the last one's flows. That also mends the rounding."""
    layout = layout_of(optimum)
    is_negligible = layout.all_copies(optimum.edges.pairs) < _LEAST_BELIEF
    forces = forces._replace(pairs=jnp.where(is_negligible, 0, forces.pairs))
    sizes = [layout.sum_once(jnp.abs(forces.pairs), ROWS), jnp.abs(forces.rows), jnp.abs(forces.cols)]
    unit = safe_unit(jnp.concatenate(sizes))  # so that the response is linear at any scale
    forces = Forces(*(x / unit for x in forces))

    curvature = find_curvature(layout, optimum.edges, optimum.fraction)
    conductances = curvature.conductances
    added_back = curvature.stiffening / curvature.denominators
    layout = dataclasses.replace(layout, counts=None)  # the conductances hold them
    solve_laplacian = factorise(build_laplacian(layout, conductances), cg_steps)

    def next_flows(last: Response) -> Array:
        drop = forces.pairs - layout.broadcast(last.alpha, ROWS) - layout.broadcast(last.beta, COLS)
        return conductances.pairs * drop + added_back * last.flows

    def excess(last: Response) -> Lines:
        flows = next_flows(last)
        by_row = layout.sum(flows, ROWS) - conductances.rows * last.alpha - forces.rows
        by_col = layout.sum(flows, COLS) - conductances.cols * last.beta - forces.cols
        return by_row, by_col

    def refine(last: _Refinement) -> _Refinement:
        d_alpha, d_beta = solve_laplacian(last.excess, first_excess)
        new = Response(last.response.flows, last.response.alpha + d_alpha, last.response.beta + d_beta)
        new = new._replace(flows=next_flows(new))
        length = jnp.where(may_be_flat, jnp.asarray(_STEP_LENGTHS, unit.dtype)[last.solves], 1)
        new = Response(*((1 - length) * a + length * b for a, b in zip(last.response, new, strict=True)))
        new = select_active(~last.is_done, new, last.response)
        left = excess(new)
        is_solved = ~may_be_flat & (size(left) <= _SOLVED * jnp.finfo(unit.dtype).eps * size(first_excess))
        return _Refinement(new, left, last.solves + 1, last.is_done | is_solved)

    def size(lines: Lines) -> Array:
        return jnp.abs(jnp.concatenate(lines)).max(0)

    zeros = Response(*map(jnp.zeros_like, forces))
    first_excess = excess(zeros)
    may_be_flat = layout.total(curvature.stiffening) > 0
    if optimum.fraction is not None:
        may_be_flat &= optimum.fraction > _MAX_FIRM_FRACTION
    start = _Refinement(zeros, first_excess, jnp.int32(0), jnp.zeros_like(may_be_flat))
    last = while_loop(lambda x: ~x.is_done & (x.solves < len(_STEP_LENGTHS)), refine, start, reads=(optimum, forces))
    return Response(*(x * unit for x in last.response))


class Curvature(NamedTuple):
    beliefs: Edges  # B, with its unmatched parts filled in
    complements: Array  # (n, m, batch) 1 − B
    stiffening: Array  # (n, m, batch) the regularisation, which was added to 1 − (1 + c) B
    denominators: Array  # (n, m, batch) that sum, never near 0
    conductances: Edges  # K, of all copies of a column together


def find_curvature(layout: Layout, beliefs: Edges, fraction: Array | None) -> Curvature:
    """The regularised curvature of a tile's objective."""
    beliefs, complements = _normalised_beliefs(layout, beliefs)
    pairs = beliefs.pairs
    plain = complements - (pairs if fraction is None else fraction * pairs)

    # The Schur complement squares this amount, and must keep it above rounding.
    amount = 3e-3 if pairs.dtype == jnp.float32 else 1e-6
    stiffening = amount * jnp.minimum(jnp.maximum(pairs / STIFF_BELIEF - 1, 0), 1)
    if fraction is not None:
        stiffening = jnp.where(fraction > _MAX_FIRM_FRACTION, stiffening, 0)
    is_near_pole = jnp.abs(plain + stiffening) < amount
    stiffening = lax.stop_gradient(jnp.where(is_near_pole, amount - plain, stiffening))
    denominators = plain + stiffening

    power = unmatched_power(fraction)
    conductances = Edges(
        layout.all_copies(pairs * complements / denominators),
        power * beliefs.rows,
        power * layout.all_lines(beliefs.cols, COLS),
    )
    return Curvature(beliefs, complements, stiffening, denominators, conductances)


def _normalised_beliefs(layout: Layout, beliefs: Edges) -> tuple[Edges, Array]:
    """B and 1 − B. The Laplacian is semidefinite only if each eliminated line adds up to 1, not just within `tol`."""
    side = 1 - kept_side(layout)
    pairs = jnp.where(layout.all_copies(beliefs.pairs) < _LEAST_BELIEF, 0, beliefs.pairs)
    matched = layout.sum(pairs, side)
    if beliefs.has_slack:
        unmatched = [jnp.where(x < _LEAST_BELIEF, 0, x) for x in (beliefs.rows, beliefs.cols)]
    else:
        unmatched = [jnp.zeros_like(matched, shape=(size, *matched.shape[1:])) for size in layout.shape]

    scale = 1 / jnp.maximum(matched + unmatched[side], 0.5)
    pairs *= layout.broadcast(scale, side)
    unmatched[side] *= scale
    rest = layout.sum(jnp.where(pairs > DOMINANT, 0, pairs), side) + unmatched[side]
    complements = jnp.where(pairs > DOMINANT, layout.broadcast(rest, side), 1 - pairs)
    return Edges(pairs, *unmatched), complements
