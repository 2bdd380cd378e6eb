"""Belief propagation as the guide of a random estimate.

Its dual variables scale the weights into range, and its beliefs steer the random choices. The estimates are unbiased
whether or not it has converged, so it stops early and never warns.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.config import check_stopping, default_max_iter
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import FixedPoint, Outputs
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, per_matrix, present
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays

# A fraction of 0 guides badly on peaked matrices, and one of 0.7 on points along a line.
_FRACTION = 0.5
_TOL = 1e-3


class Guide(NamedTuple):
    """The edges of a matrix that is invalid or has no matching are finite, and mean nothing."""

    scaled: Problem  # the logits less the dual variables, always with slack
    beliefs: Edges  # of one copy of each column, always with slack
    mode: Array  # (..., n) each row's column in the most likely matching, or UNMATCHED
    log_scale: Array  # (...,) what the scaling took from the log-permanent; -inf without a matching, and NaN if invalid


def find_guide(problem: Problem) -> Guide:
    """For a problem in logits, of any batch shape."""
    problem = _with_guiding_fraction(problem)
    config = check_stopping(_TOL, default_max_iter(problem), problem.edges.pairs.dtype)
    return _read_out(problem, converge(problem, config, Outputs(beliefs=True, rescaled=True, mode=True)))


@compiled
def _with_guiding_fraction(problem: Problem) -> Problem:
    fraction = jnp.full_like(problem.total(problem.edges.pairs), _FRACTION)  # sharded as the batch is
    return dataclasses.replace(problem, fraction=fraction)


@compiled
def _read_out(problem: Problem, point: FixedPoint) -> Guide:
    exists = jnp.isfinite(point.value)
    results = present(point.rescaled), present(point.beliefs)
    (logits, _, normalisers), beliefs = map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, 0), results)
    row_duals, col_duals = (jnp.log(jnp.where(exists[..., None], x, 1)) for x in normalisers)

    pairs = logits.pairs - problem.broadcast(row_duals, ROWS) - problem.broadcast(col_duals, COLS)
    if logits.has_slack:
        logits = Edges(pairs, logits.rows - row_duals, logits.cols - col_duals)
    else:
        logits = Edges(pairs, jnp.full_like(row_duals, -jnp.inf), jnp.full_like(col_duals, -jnp.inf))
        beliefs = Edges(beliefs.pairs, jnp.zeros_like(row_duals), jnp.zeros_like(col_duals))

    if problem.counts is not None:
        col_duals *= problem.counts.astype(col_duals.dtype)
    log_scale = point.value + row_duals.sum(-1) + col_duals.sum(-1)
    return Guide(Problem(logits, True, problem.pattern, counts=problem.counts), beliefs, present(point.mode), log_scale)
