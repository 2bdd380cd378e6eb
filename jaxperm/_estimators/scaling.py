"""Diagonal scaling, `W_ij → W_ij / (a_i b_j)`, that brings a matrix into range and keeps it differentiable."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.max_weight import MaxWeightMatching, max_weight_matching
from jaxperm._bp.converged.preconditioning import Preconditioned
from jaxperm._estimators.support import find_support
from jaxperm._problem.arithmetic import matmul, rounded, saturated
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, is_zero
from jaxperm._runtime.batching import call_per_item
from jaxperm._runtime.loops import all_of
from jaxperm._runtime.trees import map_arrays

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

    The Hungarian method costs more than a small permanent. Row maxima do as well if they leave some matching in range.
    """
    entries = jnp.moveaxis(problem.edges.pairs, 0, -1)
    maxima, is_in_range = _row_maxima(problem, lax.stop_gradient(entries))

    def by_maxima() -> Scaled:
        if problem.from_logits:
            return Scaled(Edges(jnp.exp(rounded(entries) - maxima[:, None])), saturated(maxima.sum(0)))
        return Scaled(Edges(entries / maxima[:, None]), jnp.log(maxima).sum(0))

    def by_duals() -> Scaled:
        return jax.vmap(scale_by_duals, out_axes=-1)(problem)

    scaled: Scaled = lax.cond(all_of(is_in_range), by_maxima, by_duals)
    return scaled


def _row_maxima(problem: Problem, entries: Array) -> tuple[Array, Array]:
    """`(n, batch)` the maxima, and whether they leave one of the n cyclic diagonals in range."""
    limit = -math.log(jnp.finfo(entries.dtype).tiny) / 4
    entries = jnp.where(problem.admissible(entries), entries, jnp.inf)
    maxima = functools.reduce(jnp.maximum, jnp.unstack(entries, axis=1))
    if problem.from_logits:
        is_usable = jnp.isfinite(maxima)
    else:
        is_usable = (maxima > math.exp(-limit)) & (maxima < math.exp(limit))
    maxima = jnp.where(is_usable, maxima, 1)

    # Row i is rolled by i places, so that each column holds a cyclic diagonal.
    rolled = [jnp.where(is_usable[i], jnp.roll(entries[i], -i, 0), 1) for i in range(len(entries))]
    if problem.from_logits:
        best_diagonal = functools.reduce(jnp.add, map(jnp.subtract, rolled, maxima)).max(0)
    else:
        best_diagonal = jnp.log(functools.reduce(jnp.multiply, map(jnp.divide, rolled, maxima)).max(0))
    return maxima, is_usable & (best_diagonal > -limit)


def scale_by_duals(problem: Problem) -> Scaled:
    """By the duals of the maximum-weight matching.

    It keeps every edge, so that the derivative at a weight of 0 is right.
    """
    best, failure = max_weight_matching(problem, is_relative=False)
    return _differentiable(problem, best.logits, _shifts_of_edges(best.logits, *best.shifts), best, failure)


def scale_by_support(problem: Problem) -> tuple[Scaled, Preconditioned, MaxWeightMatching]:
    """By duals that are balanced within each block, and without the edges that lie in no matching."""
    best, failure = max_weight_matching(problem, is_relative=False)
    support = call_per_item(find_support, best)
    shifts = _shifts_of_edges(support.logits, *support.shifts)
    is_inside = support.blocks[ROWS][:, None] == support.blocks[COLS]
    shifts = shifts._replace(pairs=jnp.where(is_inside, shifts.pairs, jnp.inf))
    return _differentiable(problem, support.logits, shifts, best, failure), support, best


def _shifts_of_edges(like: Edges, rows: Array, cols: Array) -> Edges:
    rows = jnp.nan_to_num(rows)
    cols = jnp.nan_to_num(cols)
    return Edges(rows[:, None] + cols, rows, cols) if like.has_slack else Edges(rows[:, None] + cols)


def _differentiable(problem: Problem, logits: Edges, shifts: Edges, best: MaxWeightMatching, failure: Array) -> Scaled:
    """`exp(logits)`, which are the problem's less the shifts, as a function of the problem's entries."""

    def weight(entry: Array, logit: Array, shift: Array) -> Array:
        entry = jnp.where(best.feasible & jnp.isfinite(entry), entry, 0)
        change = entry - lax.stop_gradient(entry)
        if problem.from_logits:
            return jnp.where(best.feasible, jnp.exp(logit + change), 1)
        # At a weight of 0 the true derivative can exceed the dtype's range.
        steepest = jnp.finfo(entry.dtype).max * jnp.where(is_zero(entry), 2.0**-20, 1)
        return jnp.where(best.feasible, jnp.exp(logit) + change * jnp.minimum(jnp.exp(-shift), steepest), 1)

    return Scaled(map_arrays(weight, problem.edges, logits, shifts), best.offset + failure)


def scale_by_sinkhorn(weights: Edges) -> tuple[Edges, Array]:
    """Scale one matrix until its columns sum to 1 and its rows nearly do. Also what that takes from the log-permanent.

    The number of steps is fixed: no caller needs convergence to be right, only to be tight.
    """
    full = weights.filled(0)

    def step(factors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        by_row = 1 / (matmul(full.pairs, factors[COLS]) + full.rows)
        by_col = 1 / (matmul(by_row, full.pairs) + full.cols)
        return (by_row, by_col), None

    ones = jnp.ones_like(full.pairs[:, 0]), jnp.ones_like(full.pairs[0])
    (by_row, by_col), _ = lax.scan(step, ones, length=_SINKHORN_STEPS)
    offset = -(jnp.log(by_row).sum() + jnp.log(by_col).sum())
    pairs = full.pairs * by_row[:, None] * by_col
    return Edges(pairs, full.rows * by_row, full.cols * by_col) if weights.has_slack else Edges(pairs), offset
