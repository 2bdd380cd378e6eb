"""The ways to change one dense matrix's maximum-weight matching, as a graph with a node for each row.

An arc from row i to row k means that i takes k's column. With slack one more node, the last, stands for all that is
unmatched: an arc to it takes a free column or none, and an arc from it frees a column or sets off a free row. Each
cycle gives another matching, whose logit is lower by the reduced costs of its arcs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.problem import Edges
from jaxperm._runtime.loops import repeat


class _Pivoted(NamedTuple):
    """The pivot's column and row are cut out beforehand, so that the distances are updated in place."""

    distance: Array  # (nodes, nodes)
    to_pivot: Array  # (nodes, 1)
    from_pivot: Array  # (1, nodes)


def column_nodes(mates: Array, m: int) -> Array:
    """`(m,)` each column's row, or n if it has none, given each row's column or a number out of range."""
    n = len(mates)
    rows = jnp.arange(n, dtype=jnp.int32)
    return jnp.full_like(mates, n, shape=m).at[mates].set(rows, mode="drop", wrap_negative_indices=False)


def exchange_costs(costs: Edges, mates: Array) -> Array:
    """`(nodes, nodes)`, with inf for no arc. `costs` are at least 0, and 0 in the matching."""
    n, m = costs.pairs.shape
    is_matched = mates >= 0
    columns = jnp.maximum(mates, 0)
    arcs = jnp.where(is_matched, costs.pairs[:, columns], jnp.inf)
    if costs.has_slack:
        to_free_col = jnp.where(column_nodes(mates, m) == n, costs.pairs, jnp.inf).min(1)
        to_no_col = jnp.where(is_matched, costs.rows, jnp.inf)
        to_slack_node = jnp.minimum(to_free_col, to_no_col)
        from_slack_node = jnp.append(jnp.where(is_matched, costs.cols[columns], 0), 0)
        arcs = jnp.vstack([jnp.column_stack([arcs, to_slack_node]), from_slack_node])
    return jnp.where(jnp.eye(len(arcs), dtype=bool), jnp.inf, arcs)


def shortest_paths(arcs: Array) -> Array:
    """The Floyd–Warshall algorithm, in O(n³). The diagonal gets the shortest cycle through each node."""

    def with_pivot(pivot: Array | int, distance: Array) -> _Pivoted:
        to_pivot = lax.dynamic_slice_in_dim(distance, pivot, 1, axis=1)
        from_pivot = lax.dynamic_slice_in_dim(distance, pivot, 1, axis=0)
        return _Pivoted(distance, to_pivot, from_pivot)

    def relax(pivot: Array, last: _Pivoted) -> _Pivoted:
        distance = jnp.minimum(last.distance, last.to_pivot + last.from_pivot)
        return with_pivot(pivot + 1, distance)

    return repeat(len(arcs), relax, with_pivot(0, arcs), reads=arcs).distance
