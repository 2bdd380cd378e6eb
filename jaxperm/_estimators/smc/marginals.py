"""Weighted sums over the particles of one filter, for one copy of each column."""

import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.smc.particle_filter import Particles
from jaxperm._problem.arithmetic import matmul
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.trees import map_arrays


def count_edges(scaled: Problem, particles: Particles, weights: Array) -> Edges:
    """The weight of the particles that use each edge. Every line adds up to the total weight, as a gradient needs."""
    n, m = scaled.shape
    by_choice = jnp.zeros((n, m + 1), weights.dtype).at[jnp.arange(n)[:, None], particles.cols].add(weights[None])
    unmatched_copies = matmul(particles.free, weights)
    copies = _copies(scaled)
    return Edges(by_choice[:, :m] / copies, by_choice[:, m], unmatched_copies / copies)


def rao_blackwellised_edges(scaled: Problem, particles: Particles, weights: Array) -> Edges:
    """`count_edges`, with each line's probability of staying unmatched taken given the rest of its particle.

    A count would miss that probability where it is small. Given the rest, a line may stay unmatched, keep its partner,
    or take a partner that is free.
    """
    n, m = scaled.shape
    edges = map_arrays(jnp.exp, scaled.edges)
    rows, cols = jnp.arange(n)[:, None], particles.cols
    free = particles.free

    def odds_against(unmatched: Array) -> Array:
        limits = jnp.finfo(weights.dtype)
        return jnp.minimum(edges.pairs / jnp.maximum(unmatched, limits.tiny), limits.max / 2**32)

    def probability(unmatched: Array, other_odds: Array) -> Array:
        return unmatched / jnp.where(unmatched > 0, unmatched + other_odds, 1)

    def of_own_pair(odds: Array) -> Array:
        return odds.at[rows, cols].get(mode="fill", fill_value=0)

    row_odds = odds_against(edges.cols[None, :])
    by_row = probability(edges.rows[:, None], of_own_pair(row_odds) + matmul(row_odds, free))

    col_odds = odds_against(edges.rows[:, None])
    of_free_rows = matmul(col_odds.T, (cols == m).astype(weights.dtype))  # (m, particles)
    by_free_copies = free * probability(edges.cols[:, None], of_free_rows)
    of_free_rows_at_own = jnp.take_along_axis(of_free_rows, cols, 0, mode="clip")
    by_taken_copy = probability(edges.cols.at[cols].get(mode="clip"), of_own_pair(col_odds) + of_free_rows_at_own)
    by_col = matmul(by_free_copies, weights).at[cols].add(by_taken_copy * weights[None], mode="drop")
    return Edges(count_edges(scaled, particles, weights).pairs, matmul(by_row, weights), by_col / _copies(scaled))


def _copies(scaled: Problem) -> Array:
    return jnp.ones_like(scaled.edges.cols) if scaled.counts is None else scaled.counts.astype(scaled.edges.cols.dtype)
