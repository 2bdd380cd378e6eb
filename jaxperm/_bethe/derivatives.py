"""Derivatives from the fixed point. No round is ever differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._bethe.curvature import STIFF_BELIEF, respond
from jaxperm._bethe.energy import FixedPoint, Settings
from jaxperm._bethe.schedule import find_fixed_point
from jaxperm._bethe.sweep import unmatched_power
from jaxperm._input.arrays import is_readable
from jaxperm._input.options import Options
from jaxperm._input.problem import COLS, ROWS, SIDES, Edges, Problem, log_or_zero, per_matrix
from jaxperm._transforms.derivatives import dense_tangent, is_constant, no_tangent, with_derivative
from jaxperm._transforms.programs import compiled, is_eager


def fixed_point(problem: Problem, options: Options, *wanted: str) -> FixedPoint:
    """Solve a problem, differentiably in the value and the beliefs. `wanted` names the large fields to fill."""
    batch, tol = problem.batch_shape, options.tol
    xp: Any = np if is_readable(options) and is_eager() else jnp  # a new shape compiles nothing on the host
    if problem.pattern is None and problem.counts is None:
        # Without a perfect matching some row disagrees by 1/n or more. So the first round, which does not look for
        # forbidden pairs, proves by converging that a matching exists.
        tol = xp.minimum(tol, 0.5 / max(problem.shape))
    settings = Settings(
        xp.broadcast_to(tol, batch),
        xp.broadcast_to(options.max_iter, batch),
        None if options.damping is None else xp.broadcast_to(options.damping, batch),
        None
        if options.init is None
        else (jnp if isinstance(options.init, Array) else xp).broadcast_to(options.init, problem.edges.pairs.shape),
    )
    return _fixed_point(frozenset(wanted), problem, settings)


def _fixed_point_jvp(
    wanted: frozenset[str], primals: tuple[Problem, Settings], tangents: Any
) -> tuple[FixedPoint, FixedPoint]:
    problem, by_fraction = primals[0], None if is_constant(tangents[0].fraction) else tangents[0].fraction
    direction = dense_tangent(tangents[0].edges, problem.edges)
    gradient_field = "beliefs" if problem.from_logits else "slopes"
    second_order = bool(wanted & {"beliefs", "slopes", "balanced"})
    needed = {gradient_field} | ({"beliefs"} if second_order or by_fraction is not None else set())
    point = _fixed_point(wanted | needed, *primals)
    gradient = getattr(point, gradient_field)

    value = problem.dot(gradient, direction)
    if by_fraction is not None:
        value += by_fraction * fraction_slope(problem, point.beliefs)
    tangent = no_tangent(point)._replace(value=value)
    if "reduced" in wanted:
        tangent = tangent._replace(reduced=(value, *tangent.reduced[1:]))
    if second_order:
        changes = _changes(problem.with_edges(point.beliefs), gradient, direction, by_fraction)
        tangent = tangent._replace(beliefs=changes[0])
        if "slopes" in wanted:
            tangent = tangent._replace(slopes=_slope_changes(problem, point.slopes, direction, changes[1]))
        if "balanced" in wanted:  # log v is log B − log W + log R
            messages = changes[1].pairs + problem.spread(changes[2], ROWS)
            tangent = tangent._replace(balanced=(direction, messages, tangent.balanced[2]))
    unwanted: dict[str, Any] = dict.fromkeys({"beliefs", "slopes"} - wanted)
    return point._replace(**unwanted), tangent._replace(**unwanted)


_fixed_point = with_derivative(find_fixed_point, _fixed_point_jvp)


def fraction_slope(problem: Problem, beliefs: Edges) -> Array:
    """The derivative of the value in the fraction."""
    pairs = beliefs.pairs
    log_complements = jnp.where(pairs < 0.5, jnp.log1p(-jnp.minimum(pairs, 0.5)), log_or_zero(1 - pairs))
    by_pair = problem.all_copies(Edges((1 - pairs) * log_complements)).pairs
    return problem.total(by_pair) + unmatched_entropy(problem, beliefs) / 2


def unmatched_entropy(problem: Problem, beliefs: Edges) -> Array | float:
    """−Σ s log s over the beliefs s in staying unmatched."""
    if not beliefs.has_slack:
        return 0.0
    log_rows, log_cols = log_or_zero(beliefs.rows), log_or_zero(beliefs.cols)
    if problem.counts is not None:  # a count would multiply the rounding of an s near 1
        matched = jnp.minimum(problem.line_sums(beliefs.pairs, COLS), 0.5)
        log_cols = problem.counts * jnp.where(beliefs.cols > 0.5, jnp.log1p(-matched), log_cols)
    return -problem.total((beliefs.rows * log_rows, beliefs.cols * log_cols))


@compiled
def _changes(
    optimum: Problem, gradient: Edges, direction: Edges, by_fraction: Array | None
) -> tuple[Edges, Edges, Array]:
    """dB, the part of d log B that is not d log W itself, and d log R. All are finite at a weight of 0."""
    beliefs = optimum.edges
    fraction = 1 if optimum.fraction is None else per_matrix(optimum.fraction, beliefs.pairs)
    power = 1 if optimum.fraction is None else unmatched_power(optimum.fraction)[..., None]
    # A change of the fraction acts as this change of the logits.
    tilt = Edges(0.0, *(None if line is None else 0.0 for line in beliefs[1:]))  # type: ignore[arg-type]
    if by_fraction is not None:
        logs = [None if line is None else -0.5 * log_or_zero(line) for line in beliefs[1:]]
        tilt = jax.tree.map(lambda x: x * per_matrix(by_fraction, x), Edges(-log_or_zero(1 - beliefs.pairs), *logs))
    push = jax.tree.map(lambda g, d, b, t: g * d + b * t, gradient, direction, beliefs, tilt)  # B ∘ d log W

    # In weights d log W can be infinite, so a small belief takes its push directly, and only the rest is solved for.
    is_large = beliefs.pairs > STIFF_BELIEF
    large, small = jnp.where(is_large, beliefs.pairs, 1), jnp.where(is_large, 0, beliefs.pairs)
    if optimum.from_logits:
        force, direct = direction.pairs + tilt.pairs, None
        lines = [jnp.zeros_like(optimum.line_sums(beliefs.pairs, side)) for side in SIDES]
    else:
        force = push.pairs * jnp.where(is_large, 1 / large, fraction / (1 - small))
        direct = jnp.where(is_large, 0, push.pairs)
        lines = [
            -optimum.line_sums(x, side) for side, x in enumerate((optimum.all_copies(Edges(direct)).pairs, direct))
        ]
    if beliefs.has_slack:
        lines = [lines[side] - power * push.unmatched(side) for side in SIDES]
    flows, alpha, beta = respond(optimum, Edges(force, *lines))

    pairs = flows if direct is None else flows + direct
    by_lines = fraction * pairs / (1 - small) - optimum.spread(alpha, ROWS) - optimum.spread(beta, COLS)
    relative = jnp.where(is_large, (pairs - push.pairs) / large, by_lines) + tilt.pairs
    if not beliefs.has_slack:
        return Edges(pairs), Edges(relative), alpha
    rows, cols = (power * (push.unmatched(k) - beliefs.unmatched(k) * x) for k, x in enumerate((alpha, beta)))
    return Edges(pairs, rows, cols), Edges(relative, power * (tilt.rows - alpha), power * (tilt.cols - beta)), alpha


def _slope_changes(problem: Problem, slopes: Edges, direction: Edges, relative: Edges) -> Edges:
    if problem.fraction is not None and problem.edges.has_slack:  # an unmatched belief grows faster than its weight
        excess, weights = unmatched_power(problem.fraction)[..., None] - 1, problem.edges
        own = [direction.unmatched(k) / jnp.where(weights.unmatched(k) > 0, weights.unmatched(k), 1) for k in SIDES]
        relative = Edges(relative.pairs, *(relative.unmatched(k) + excess * own[k] for k in SIDES))
    return jax.tree.map(jnp.multiply, slopes, relative)
