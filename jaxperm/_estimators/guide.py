"""Belief propagation as the guide of a random estimate.

Its dual variables scale the weights into range, and its beliefs steer the random choices. The estimates are unbiased
whether or not it has converged, so it stops early and never warns.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.config import check_stopping
from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.log_domain import beliefs_and_duals
from jaxperm._bp.outputs import FixedPoint, Outputs
from jaxperm._problem.layouts import layout_of, shifted
from jaxperm._problem.problem import Edges, Problem, per_matrix, present
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import Tree, map_arrays

# A fraction of 0 guides badly on peaked matrices, and one of 0.7 on points along a line.
_FRACTION = 0.5
_TOL = 1e-3


class Guide(NamedTuple):
    """The edges of a matrix that is invalid or has no matching are finite, and mean nothing."""

    scaled: Problem  # the logits less the dual variables, always with slack
    beliefs: Edges  # of one copy of each column, always with slack
    log_scale: Array  # (...,) what the scaling took from the log-permanent; -inf without a matching, and NaN if invalid


def find_guide(problem: Problem) -> Guide:
    """For a problem in logits, of any batch shape."""
    problem = _with_guiding_fraction(problem)
    config = check_stopping(_TOL, None, problem.edges.pairs.dtype, (), problem.pattern is not None)
    return _read_out(problem, fixed_point(problem, config, Outputs(rescaled=True)))


@compiled
def _with_guiding_fraction(problem: Problem) -> Problem:
    fraction = jnp.full_like(problem.total(problem.edges.pairs), _FRACTION)  # sharded as the batch is
    return dataclasses.replace(problem, fraction=fraction)


@compiled
def _read_out(problem: Problem, point: FixedPoint) -> Guide:
    exists = jnp.isfinite(point.value)

    def zero_unless_exists(tree: Tree) -> Tree:
        return map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, 0), tree)

    logits, messages, offset = zero_unless_exists(present(point.rescaled))
    guide: Guide = over_items(_read_out_one, len(problem.batch_shape))(problem.with_edges(logits), messages)
    log_scale = jnp.where(exists, offset + guide.log_scale, point.value)
    return Guide(guide.scaled, zero_unless_exists(guide.beliefs), log_scale)


def _read_out_one(problem: Problem, messages: Array) -> Guide:
    """For one matrix whose `messages` are in range."""
    # The solver's floor under 1 − B keeps the scaled weight of a certain pair in range.
    log_floor = math.log(jnp.finfo(messages.dtype).eps)
    log_beliefs, (row_duals, col_duals) = beliefs_and_duals(problem, messages, log_floor)
    logits = shifted(layout_of(problem), problem.edges, row_duals, col_duals)
    if not logits.has_slack:
        never_unmatched = (jnp.full_like(row_duals, -jnp.inf), jnp.full_like(col_duals, -jnp.inf))
        logits = Edges(logits.pairs, *never_unmatched)
        log_beliefs = Edges(log_beliefs.pairs, *never_unmatched)

    if problem.counts is not None:
        col_duals *= problem.counts.astype(col_duals.dtype)
    scaled = Problem(logits, True, problem.pattern, counts=problem.counts)
    return Guide(scaled, map_arrays(jnp.exp, log_beliefs), row_duals.sum() + col_duals.sum())
