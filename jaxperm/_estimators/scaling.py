"""Rescaling that brings a matrix into range and keeps it differentiable."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.max_weight import MaxWeightMatching, max_weight_matching
from jaxperm._bp.preconditioning import Preconditioned
from jaxperm._estimators.support import find_support
from jaxperm._problem.arithmetic import saturated
from jaxperm._problem.problem import Edges, Problem, nan_unless
from jaxperm._runtime.batching import call_per_item
from jaxperm._runtime.loops import all_of

_SINKHORN_STEPS = 32


class Scaled(NamedTuple):
    """One matrix as weights of at most about 1, whose heaviest matching is in range.

    The weights follow the problem's entries to every order, with the scaling held fixed. A matrix that is invalid or
    has no matching is replaced by ones, so that whatever is computed from it stays finite.
    """

    weights: Edges
    offset: Array  # the log-permanent of the original less that of `weights`; -inf or NaN for a replaced matrix

    def restore(self, value: Array) -> Array:
        """A log-permanent of `weights`, as one of the original."""
        return jnp.where(jnp.isfinite(self.offset), value, 0) + self.offset


def scale_square_stack(problem: Problem) -> Scaled:
    """Square matrices `(batch, n, n)` become weights `(n, n, batch)`.

    The Hungarian search costs more than a small permanent. Row maxima do as well if they leave some matching in range,
    and one of the n cyclic diagonals is tried for that.
    """
    entries, limit = jnp.moveaxis(problem.edges.pairs, 0, -1), -math.log(jnp.finfo(problem.edges.pairs.dtype).tiny) / 4
    fixed, n = lax.stop_gradient(entries), len(entries)
    fixed = jnp.where(problem.admissible(fixed), fixed, jnp.inf)
    top = functools.reduce(jnp.maximum, jnp.unstack(fixed, axis=1))
    usable = jnp.isfinite(top) if problem.from_logits else (top > math.exp(-limit)) & (top < math.exp(limit))
    top = jnp.where(usable, top, 1)
    diagonals = [jnp.where(usable[i], jnp.roll(fixed[i], -i, 0), 1) for i in range(n)]
    if problem.from_logits:
        loss = functools.reduce(jnp.add, map(jnp.subtract, diagonals, top)).max(0)
    else:
        loss = jnp.log(functools.reduce(jnp.multiply, map(jnp.divide, diagonals, top)).max(0))

    def by_maxima() -> Scaled:
        if problem.from_logits:
            return Scaled(Edges(jnp.exp(entries - top[:, None])), saturated(top.sum(0)))
        return Scaled(Edges(entries / top[:, None]), jnp.log(top).sum(0))

    def by_prices() -> Scaled:
        return jax.vmap(scale_by_prices, out_axes=-1)(problem)

    return lax.cond(all_of(usable & (loss > -limit)), by_maxima, by_prices)


def scale_by_prices(problem: Problem) -> Scaled:
    """The Hungarian scaling. It keeps every edge, so that the derivative at a weight of 0 is right."""
    best, valid = max_weight_matching(problem)
    return _follow(problem, best.logits, _shifts(best.logits, *best.shifts), best.offset, best.feasible, valid)


def scale_by_support(problem: Problem) -> tuple[Scaled, Preconditioned, MaxWeightMatching]:
    """The balanced scaling, without the edges that lie in no matching."""
    best, valid = max_weight_matching(problem)
    support = call_per_item(find_support, best)
    shifts = _shifts(support.logits, *support.shifts)
    shifts = shifts._replace(pairs=jnp.where(support.blocks[0][:, None] == support.blocks[1], shifts.pairs, jnp.inf))
    return _follow(problem, support.logits, shifts, best.offset, best.feasible, valid), support, best


def _shifts(logits: Edges, rows: Array, cols: Array) -> Edges:
    rows, cols = (jnp.nan_to_num(line) for line in (rows, cols))
    return Edges(rows[:, None] + cols, rows, cols) if logits.has_slack else Edges(rows[:, None] + cols)


def _follow(problem: Problem, scaled: Edges, shifts: Edges, offset: Array, feasible: Array, valid: Array) -> Scaled:
    def weight(entry: Array, logit: Array, shift: Array) -> Array:
        entry = jnp.where(feasible & jnp.isfinite(entry), entry, 0)
        change = entry - lax.stop_gradient(entry)
        if problem.from_logits:
            return jnp.where(feasible, jnp.exp(logit + change), 1)
        # At a weight of 0 the true slope can exceed the dtype's range.
        steepest = jnp.finfo(entry.dtype).max * jnp.where(entry == 0, 2.0**-20, 1)
        return jnp.where(feasible, jnp.exp(logit) + change * jnp.minimum(jnp.exp(-shift), steepest), 1)

    offset = jnp.where(feasible, offset, nan_unless(valid, offset.dtype) - jnp.inf)
    return Scaled(jax.tree.map(weight, problem.edges, scaled, shifts), offset)


def sinkhorn(weights: Edges, counts: Array | None = None) -> tuple[Edges, Array]:
    """Scale one matrix until its columns sum to 1 and its rows nearly do. Also what that takes from the log-permanent.

    The number of steps is fixed: no caller needs convergence to be right, only to be tight.
    """
    full, copies = weights.filled(0), 1 if counts is None else counts.astype(weights.pairs.dtype)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        by_row = 1 / (jnp.dot(full.pairs, copies * state[1], precision=lax.Precision.HIGHEST) + full.rows)
        by_col = 1 / (jnp.dot(by_row, full.pairs, precision=lax.Precision.HIGHEST) + full.cols)
        return (by_row, by_col), None

    ones = jnp.ones_like(full.pairs[:, 0]), jnp.ones_like(full.pairs[0])
    (by_row, by_col), _ = lax.scan(step, ones, length=_SINKHORN_STEPS)
    scaled = Edges(full.pairs * by_row[:, None] * by_col, full.rows * by_row, full.cols * by_col)
    return scaled if weights.has_slack else Edges(scaled.pairs), -(
        jnp.log(by_row).sum() + (copies * jnp.log(by_col)).sum()
    )
