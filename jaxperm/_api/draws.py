"""The most likely matching, and random ones of one dense matrix. Row i gets its column, or -1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._bp.preconditioning import precondition_by_matching
from jaxperm._estimators.exact import subsets
from jaxperm._estimators.exact.copies import columns_of_copies, repeated
from jaxperm._estimators.proposal import build_proposal, draw
from jaxperm._estimators.scaling import scale_by_prices, scale_by_support
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import COLS, ROWS, Problem

# An approximate draw is picked by weight from this many proposals; its bias falls as the reciprocal.
PROPOSALS_PER_DRAW = 64
_DRAWS_AT_ONCE = 8


def _publish(cols: Array, m: int, exists: Array) -> Array:
    return jnp.where(exists & (cols >= 0) & (cols < m), cols, UNMATCHED).astype(jnp.int32)


def mode(problem: Problem) -> Array:
    """For any batch shape and layout."""
    best = max_weight_matching(problem)[0]
    return _publish(best.mates[ROWS], problem.shape[COLS], best.feasible[..., None])


def exact_draws(key: Array, problem: Problem, count: int, copies: int) -> Array:
    if problem.counts is not None:
        drawn = exact_draws(key, repeated(problem, copies), count, 0)
        return jnp.where(drawn == UNMATCHED, UNMATCHED, columns_of_copies(problem.counts, copies)[drawn])
    scaled, (n, m) = scale_by_prices(problem), problem.edges.pairs.shape
    weights = scaled.weights.filled(0)
    if n >= m:
        cols = subsets.draw_exactly(key, weights.transposed(), count)
    else:
        rows = subsets.draw_exactly(key, weights, count)
        cols = jax.vmap(lambda row: jnp.full(n, m).at[row].set(jnp.arange(m), mode="drop"))(rows)
    return _publish(cols, m, jnp.isfinite(scaled.offset))


def approximate_draws(key: Array, problem: Problem, count: int) -> Array:
    """Sampling and importance resampling.

    Where every proposal reaches a dead end, the draw is the heaviest matching under Gumbel noise.
    """
    (n, m), size = problem.edges.pairs.shape, min(count, _DRAWS_AT_ONCE)
    if problem.counts is None:
        scaled, support, _ = scale_by_support(problem)
        weights = scaled.weights
    else:  # balancing would cost n², and the prices of a column's many rows leave little to balance
        support = precondition_by_matching(layout_of(problem), max_weight_matching(problem)[0], keep_negligible=False)
        weights = jax.tree.map(jnp.exp, support.logits)
    proposal = build_proposal(weights, problem.counts)

    def perturbed(key: Array, wanted: Array) -> Array:
        logits = support.logits
        noise = jax.random.gumbel(key, (n, m), logits.pairs.dtype) - np.euler_gamma
        # An invalid entry spares the search.
        return mode(problem.with_edges(logits._replace(pairs=jnp.where(wanted, logits.pairs + noise, jnp.inf))))

    def some(key: Array) -> Array:
        propose, choose, perturb = jax.random.split(key, 3)
        cols, log_weights = draw(propose, proposal, size * PROPOSALS_PER_DRAW)
        cols, log_weights = cols.reshape(size, -1, n), log_weights.reshape(size, -1)
        chosen = cols[jnp.arange(size), jax.random.categorical(choose, log_weights)]
        stuck = ~(log_weights.max(1) > -jnp.inf)
        return jnp.where(stuck[:, None], jax.vmap(perturbed)(jax.random.split(perturb, size), stuck), chosen)

    cols = lax.map(some, jax.random.split(key, -(-count // size))).reshape(-1, n)[:count]
    return _publish(cols, m, support.offset > -jnp.inf)
