"""A scaling of one dense matrix that is balanced within its blocks, for the estimators. O(n³)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import repeat
from jaxperm._input.problem import Edges
from jaxperm._structure.assignment import FREE, Heaviest, negligible_nats


class Support(NamedTuple):
    """A matrix rescaled so that its heaviest matching has weight 1 and no entry is much above 1."""

    logits: Edges  # the original less the shifts; -inf where an edge is in no matching that counts
    row_shift: Array  # (n,)
    col_shift: Array  # (m,)
    offset: Array  # the log-permanent of the original less that of `logits`: the heaviest matching's logit
    col_of_row: Array  # (n,) that matching; m stands for unmatched
    row_block: Array  # (n,) a label for each independent block; OPEN where lines can enter or leave the matching
    col_block: Array  # (m,)
    feasible: Array  # False: no matching has positive weight, and the rest means nothing


OPEN = -1


def find_support(best: Heaviest) -> Support:
    """Drop the edges that join no matching of any weight to speak of, and balance the rest.

    Two matchings differ by cycles. With each column merged into its row, and all that is unmatched into one more
    node, an edge lies on a cycle exactly when its ends are in one strongly connected component.
    """
    n, m = best.logits.pairs.shape
    if n > m:
        flipped = best._replace(logits=best.logits.transposed(), shifts=best.shifts[::-1], mates=best.mates[::-1])
        other, row_of_col = _find_wide_support(flipped)
        return other._replace(
            logits=other.logits.transposed(),
            row_shift=other.col_shift,
            col_shift=other.row_shift,
            col_of_row=row_of_col,
            row_block=other.col_block,
            col_block=other.row_block,
        )
    return _find_wide_support(best)[0]


def _find_wide_support(best: Heaviest) -> tuple[Support, Array]:
    scaled, (n, m) = best.logits, best.logits.pairs.shape
    col_of_row, row_of_col = (
        jnp.where(mates <= FREE, size, mates) for mates, size in zip(best.mates, (m, n), strict=True)
    )
    distance = _shortest_paths(_exchange_costs(scaled, col_of_row, row_of_col))

    linked = (distance < jnp.inf) & (distance.T < jnp.inf)
    block = jnp.argmax(linked, axis=1).astype(jnp.int32)
    # The prices leave many unmatched edges as heavy as matched ones. The mean of the extreme potentials is in the
    # middle of what is allowed, and Sinkhorn's scaling starts much nearer its end from there.
    inside, block_sizes = jnp.where(linked, distance, 0), jnp.zeros_like(distance[0]).at[block].add(1)
    potential = (inside.sum(0) - inside.sum(1)) / (2 * block_sizes[block])
    if scaled.has_slack:
        block = jnp.where(block == block[n], OPEN, block)[:n]
        potential = jnp.where(col_of_row < m, potential[:n] - potential[n], 0)
    col_block, col_potential = _lookup(block, row_of_col, OPEN), _lookup(potential, row_of_col, 0)

    kept = Edges(jnp.where(block[:, None] == col_block, scaled.pairs + (col_potential - potential[:, None]), -jnp.inf))
    if scaled.has_slack:
        kept = kept._replace(
            rows=jnp.where((block == OPEN) | (col_of_row == m), scaled.rows - potential, -jnp.inf),
            cols=jnp.where(col_block == OPEN, scaled.cols + col_potential, -jnp.inf),
        )
    shifts = best.shifts[0] + potential, best.shifts[1] - col_potential
    return Support(kept, *shifts, best.offset, col_of_row, block, col_block, best.feasible), row_of_col


def _exchange_costs(scaled: Edges, col_of_row: Array, row_of_col: Array) -> Array:
    """Entry (i, k) is what is lost when row i takes row k's place. Node n holds all that is unmatched."""
    n, m = scaled.pairs.shape
    gains = scaled.pairs.at[:, col_of_row].get(mode="clip")
    if scaled.has_slack:
        matched = col_of_row < m
        to_free_col = jnp.where(row_of_col == n, scaled.pairs, -jnp.inf).max(1)
        leaving = jnp.maximum(to_free_col, jnp.where(matched, scaled.rows, -jnp.inf))
        entering = jnp.append(_lookup(scaled.cols, col_of_row, 0), 0)
        gains = jnp.vstack([jnp.column_stack([jnp.where(matched, gains, -jnp.inf), leaving]), entering])
    costs = jnp.where(gains > -negligible_nats((n, m)), jnp.maximum(-gains, 0), jnp.inf)
    return jnp.where(jnp.eye(len(costs), dtype=bool), 0, costs)


def _shortest_paths(costs: Array) -> Array:
    """Floyd and Warshall's algorithm. Each pivot's column and row are cut out first, so the update is in place."""

    def with_pivot(node: Any, distance: Array) -> tuple[Array, ...]:
        return distance, *(lax.dynamic_slice_in_dim(distance, node, 1, axis) for axis in (1, 0))

    def through(node: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, into, out_of = state
        return with_pivot(node + 1, jnp.minimum(distance, into + out_of))

    return repeat(len(costs), through, with_pivot(0, costs), reads=costs)[0]


def _lookup(values: Array, partner: Array, unmatched: float) -> Array:
    """The value of each line's partner."""
    return values.at[partner].get(mode="fill", fill_value=unmatched, wrap_negative_indices=False)
