"""The ways to change one dense matrix's heaviest matching, as a graph with a node for each row.

An arc from row i to row k means that i takes k's column. One more node, the last, stands for all that is unmatched: an
arc to it takes a free column or none, and an arc from it frees a column or sets off a free row. Each cycle is another
matching, and loses what its arcs cost.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.problem import Edges
from jaxperm._runtime.loops import repeat


def owners(mates: Array, m: int) -> Array:
    """The node of each column, given each row's column or a negative number."""
    rows = jnp.arange(len(mates), dtype=jnp.int32)
    return jnp.full_like(mates, len(mates), shape=m).at[mates].set(rows, mode="drop", wrap_negative_indices=False)


def exchange_costs(costs: Edges, mates: Array) -> Array:
    """`(nodes, nodes)`, with inf for no arc. `costs` are at least 0, and 0 in the matching."""
    (n, m), is_matched = costs.pairs.shape, mates >= 0
    arcs = jnp.where(is_matched, costs.pairs[:, jnp.maximum(mates, 0)], jnp.inf)
    if costs.has_slack:
        to_free_col = jnp.where(owners(mates, m) == n, costs.pairs, jnp.inf).min(1)
        leaving = jnp.minimum(to_free_col, jnp.where(is_matched, costs.rows, jnp.inf))
        entering = jnp.append(jnp.where(is_matched, costs.cols[jnp.maximum(mates, 0)], 0), 0)
        arcs = jnp.vstack([jnp.column_stack([arcs, leaving]), entering])
    return jnp.where(jnp.eye(len(arcs), dtype=bool), jnp.inf, arcs)


def shortest_paths(arcs: Array) -> Array:
    """Floyd and Warshall's algorithm, in O(n³). The diagonal gets the cheapest cycle through each node."""

    def with_pivot(node: Any, distance: Array) -> tuple[Array, ...]:
        """The pivot's column and row are cut out first, so that the update is in place."""
        return distance, *(lax.dynamic_slice_in_dim(distance, node, 1, axis) for axis in (1, 0))

    def through(node: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, into, out_of = state
        return with_pivot(node + 1, jnp.minimum(distance, into + out_of))

    return repeat(len(arcs), through, with_pivot(0, arcs), reads=arcs)[0]
