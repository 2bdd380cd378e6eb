"""The assignment problem's linear program, which the Hungarian method and the minimum-cost flow both solve.

With dual variables u for the rows and v for the columns, a matching has maximum weight if

    u_i + v_j ≥ logit_ij for every pair, with equality in the matching,

and each line's dual is at least its unmatched logit, with equality where the line is unmatched. The amount by which an
inequality holds is that edge's reduced cost. All arrays are those of a tile, with the batch last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.layouts import Layout, line_max, take
from jaxperm._problem.problem import Edges

UNMATCHED = -1  # in place of a mate
# Duals are sums of logits, so the searches see them scaled down by a power of two: finfo.min is a common mask.
SCALE = 2.0**-24
# A line of the second side starts unmatched, with its unmatched logit as its dual, unless that logit is below this.
_LOWEST_INITIAL_DUAL = -32.0


class PrimalDual(NamedTuple):
    """A matching with its dual variables."""

    duals: tuple[Array, Array]  # (n, batch) and (m, batch)
    # Each row's column and each column's row. With counts, a column's tells only whether some copy is UNMATCHED.
    mates: tuple[Array, Array]
    feasible: Array  # (batch,)


class InitialDuals(NamedTuple):
    own: Array  # (lines, batch) of the side that is matched first
    other: Array  # (other lines, batch)
    is_other_unmatched: Array  # (other lines, batch) which start UNMATCHED


def of_mate(values: Array, mates: Array, default: float) -> Array:
    """For each line, the value of its mate, or `default` if it has none."""
    return jnp.where(mates >= 0, take(values, jnp.maximum(mates, 0)), default)


def from_columns(cols: Array, m: int, exists: Array) -> Array:
    """An assignment from a solver's columns, of which any outside 0 to m − 1 means unmatched."""
    return jnp.where(exists & (cols >= 0) & (cols < m), cols, UNMATCHED).astype(jnp.int32)


def initial_duals(layout: Layout, logits: Edges, side: int) -> InitialDuals:
    """Feasible duals, by reducing the lines of one side and then the others."""

    def reduction(side: int, opposite_duals: Array) -> Array:
        return line_max(layout, logits.pairs - layout.broadcast(opposite_duals, 1 - side), logits.unmatched(side), side)

    own = line_max(layout, logits.pairs, logits.unmatched(side), side)
    other = reduction(1 - side, own)
    unmatched = logits.unmatched(1 - side)
    if unmatched is None:
        return InitialDuals(own, other, jnp.zeros_like(other, bool))

    is_other_unmatched = unmatched > SCALE * _LOWEST_INITIAL_DUAL
    other = jnp.where(is_other_unmatched, unmatched, other)
    return InitialDuals(reduction(side, other), other, is_other_unmatched)


def max_and_argmax(layout: Layout, terms: Array, side: int, seed: Array) -> tuple[Array, Array]:
    """Each line's largest term, and the line at that term's other end.

    Ties are broken differently for each line and seed, or all lines of a 0/1 matrix would choose the same partner.
    """
    other = 1 - side
    largest = layout.max(terms, side)

    # Multiplicative hashing gives each line a mask, and among ties the largest `index ^ mask` wins.
    lines = lax.broadcasted_iota(jnp.uint32, largest.shape, 0)
    hashes = (lines + 40_503 * seed) * jnp.uint32(2_654_435_761)
    index_bits = max(1, (layout.shape[other] - 1).bit_length())
    masks = (hashes >> (32 - index_bits)).astype(jnp.int32)
    keys = layout.index(terms, other) ^ layout.broadcast(masks, side)

    is_largest = terms >= layout.broadcast(largest, side)
    winning_key = layout.max(jnp.where(is_largest, keys, -1), side)
    return largest, winning_key ^ masks
