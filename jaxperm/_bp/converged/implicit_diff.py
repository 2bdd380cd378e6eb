"""The entry to the converged solver, with derivatives by implicit differentiation. No sweep is ever differentiated.

The value is a maximum over the beliefs B, so by Danskin's theorem its gradient in the logits is B:

    d value = Σ B ∘ d log W

The change in B itself comes from the conditions of that maximum, which `linear_response.py` solves.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.eager import run_eagerly
from jaxperm._bp.converged.linear_response import STIFF_BELIEF, Forces, solve_response
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._bp.shared.entropy import derivative_in_fraction
from jaxperm._bp.shared.messages import unmatched_power
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, is_zero, log_or_zero, per_matrix, present
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, is_constant, no_tangent, with_custom_jvp
from jaxperm._runtime.trees import map_arrays

_VALUE_ALONE = Outputs()


def converge(problem: Problem, config: Config, outputs: Outputs = _VALUE_ALONE) -> FixedPoint:
    """Run belief propagation on a problem of any batch shape. All real outputs but `messages` are differentiable."""
    return _converge(outputs, problem, config.for_each_matrix(problem))


def _converge_jvp(
    outputs: Outputs, primals: tuple[Problem, Config], tangents: tuple[Problem, Config]
) -> tuple[FixedPoint, FixedPoint]:
    problem, config = primals
    d_edges = dense_tangent(tangents[0].edges, problem.edges)
    d_fraction = None if is_constant(tangents[0].fraction) else tangents[0].fraction
    needs_response = outputs.beliefs or outputs.weight_gradient or outputs.rescaled
    needed = dataclasses.replace(
        outputs,
        beliefs=problem.from_logits or needs_response or d_fraction is not None,
        weight_gradient=not problem.from_logits,
    )
    point = _converge(needed, problem, config)
    gradient = present(point.beliefs if problem.from_logits else point.weight_gradient)

    d_value = problem.dot(gradient, d_edges)
    if d_fraction is not None:
        d_value += d_fraction * derivative_in_fraction(problem, present(point.beliefs))
    d_point = no_tangent(point)._replace(value=d_value)
    if outputs.shifted_value:
        d_point = d_point._replace(shifted_value=present(d_point.shifted_value)._replace(value=d_value))

    if needs_response:
        change = _change_of_optimum(problem.with_edges(present(point.beliefs)), gradient, d_edges, d_fraction)
        d_point = d_point._replace(beliefs=change.beliefs)
        if outputs.weight_gradient:
            d_gradient = _change_of_weight_gradient(problem, gradient, d_edges, change.log_ratios)
            d_point = d_point._replace(weight_gradient=d_gradient)
        if outputs.rescaled:
            d_messages = change.log_ratios.pairs + problem.broadcast(change.log_row_normaliser, ROWS)  # v = R B / W
            d_point = d_point._replace(rescaled=present(d_point.rescaled)._replace(logits=d_edges, messages=d_messages))
    return point.only(outputs), d_point.only(outputs)


_converge = with_custom_jvp(run_eagerly, _converge_jvp)


class _Change(NamedTuple):
    """Tangents at the optimum. All are finite at a weight of 0."""

    beliefs: Edges  # dB
    log_ratios: Edges  # d log B, without the part that comes directly from d log W
    log_row_normaliser: Array  # (..., n) d log R


@compiled
def _change_of_optimum(optimum: Problem, gradient: Edges, d_edges: Edges, d_fraction: Array | None) -> _Change:
    """`optimum` has the beliefs as its edges. `gradient` and `d_edges` are both in logits, or both in weights."""
    beliefs = optimum.edges
    fraction = 1 if optimum.fraction is None else per_matrix(optimum.fraction, beliefs.pairs)
    power = 1 if optimum.fraction is None else unmatched_power(optimum.fraction[..., None])
    tilt = _fraction_as_logits(beliefs, d_fraction)
    # B ∘ d log W: how the beliefs would move if nothing held their sums.
    push = map_arrays(lambda g, d, b, t: g * d + b * t, gradient, d_edges, beliefs, tilt)

    # Each is harmless as a divisor, or as 1 − B, where the other applies.
    is_large = beliefs.pairs > STIFF_BELIEF
    large = jnp.where(is_large, beliefs.pairs, 1)
    small = jnp.where(is_large, 0, beliefs.pairs)

    if optimum.from_logits:
        direct = None
        on_pairs = d_edges.pairs + tilt.pairs
        on_rows = jnp.zeros_like(optimum.line_sums(beliefs.pairs, ROWS))
        on_cols = jnp.zeros_like(optimum.line_sums(beliefs.pairs, COLS))
    else:
        # d log W can be infinite, so a small belief takes its push directly, and the rest makes up for that.
        direct = jnp.where(is_large, 0, push.pairs)
        on_pairs = push.pairs * jnp.where(is_large, 1 / large, fraction / (1 - small))
        on_rows = -optimum.line_sums(optimum.all_copies(Edges(direct)).pairs, ROWS)
        on_cols = -optimum.line_sums(direct, COLS)
    if beliefs.has_slack:
        on_rows -= power * push.rows
        on_cols -= power * push.cols
    d_pairs, alpha, beta = solve_response(optimum, Forces(on_pairs, on_rows, on_cols))
    if direct is not None:
        d_pairs += direct

    # From B (1 − B)^c = W / (R C), with α = d log R and β = d log C.
    if_small = fraction * d_pairs / (1 - small) - optimum.broadcast(alpha, ROWS) - optimum.broadcast(beta, COLS)
    log_ratios = jnp.where(is_large, (d_pairs - push.pairs) / large, if_small) + tilt.pairs
    if not beliefs.has_slack:
        return _Change(Edges(d_pairs), Edges(log_ratios), alpha)
    d_beliefs = Edges(d_pairs, power * (push.rows - beliefs.rows * alpha), power * (push.cols - beliefs.cols * beta))
    return _Change(d_beliefs, Edges(log_ratios, power * (tilt.rows - alpha), power * (tilt.cols - beta)), alpha)


def _fraction_as_logits(beliefs: Edges, d_fraction: Array | None) -> Edges:
    """The change of the logits that moves the beliefs as this change of the fraction does."""
    if d_fraction is None:
        return map_arrays(lambda x: jnp.zeros((), x.dtype), beliefs)
    per_unit = Edges(-log_or_zero(1 - beliefs.pairs))
    if beliefs.has_slack:
        per_unit = Edges(per_unit.pairs, -0.5 * log_or_zero(beliefs.rows), -0.5 * log_or_zero(beliefs.cols))
    return map_arrays(lambda x: x * per_matrix(d_fraction, x), per_unit)


def _change_of_weight_gradient(problem: Problem, gradient: Edges, d_weights: Edges, log_ratios: Edges) -> Edges:
    """d(B / W)."""
    if problem.fraction is not None and problem.edges.has_slack:
        # The belief in staying unmatched grows as a power of its weight, so that weight does not cancel in B / W.
        excess_power = unmatched_power(problem.fraction[..., None]) - 1
        weights = problem.edges
        log_ratios = Edges(
            log_ratios.pairs,
            log_ratios.rows + excess_power * d_weights.rows / jnp.where(is_zero(weights.rows), 1, weights.rows),
            log_ratios.cols + excess_power * d_weights.cols / jnp.where(is_zero(weights.cols), 1, weights.cols),
        )
    return map_arrays(jnp.multiply, gradient, log_ratios)
