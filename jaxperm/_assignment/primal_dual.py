"""A matching of a tile with its prices, as the searches for the heaviest one hold it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.layouts import Layout, line_max, take
from jaxperm._problem.problem import COLS, ROWS, Edges

UNMATCHED = -1  # in place of a mate
# Prices are sums of logits, so the searches see them scaled down by a power of two: finfo.min is a common mask.
SCALE = 2.0**-24
# A column starts unmatched, with its unmatched logit as its price, unless that logit is below this.
_LOWEST_OPENING_PRICE = -32.0


class PrimalDual(NamedTuple):
    """The two prices of a pair add up to its logit or more, and to no more in the matching.

    Likewise a line's price is at least its unmatched logit, and equal to it where the line is UNMATCHED.
    """

    prices: tuple[Array, Array]
    mates: tuple[Array, Array]  # with counts, a column's tells only whether some copy is UNMATCHED
    feasible: Array


def of_mate(values: Array, mates: Array, default: float) -> Array:
    return jnp.where(mates >= 0, take(values, jnp.maximum(mates, 0)), default)


def opening_prices(layout: Layout, logits: Edges) -> tuple[Array, Array, Array]:
    """Those of the rows and of the columns, and which columns start UNMATCHED."""
    rows = line_max(layout, logits.pairs, logits.unmatched_rows, ROWS)
    cols = line_max(layout, logits.pairs - layout.broadcast(rows, ROWS), logits.unmatched_cols, COLS)
    if not logits.has_slack:
        return rows, cols, jnp.zeros_like(cols, bool)
    is_free = logits.cols > SCALE * _LOWEST_OPENING_PRICE
    cols = jnp.where(is_free, logits.cols, cols)
    return line_max(layout, logits.pairs - layout.broadcast(cols, COLS), logits.rows, ROWS), cols, is_free


def best_partners(layout: Layout, gains: Array, side: int, seed: Array) -> tuple[Array, Array]:
    """Each line's largest gain, and the partner that gives it.

    Ties are broken differently for each line and seed, or all lines of a 0/1 matrix would go the same way.
    """
    best = layout.max(gains, side)
    noise = (lax.broadcasted_iota(jnp.uint32, best.shape, 0) + 40_503 * seed) * jnp.uint32(2_654_435_761)
    noise = (noise >> (32 - max(1, (layout.shape[1 - side] - 1).bit_length()))).astype(jnp.int32)
    keys = layout.index(gains, 1 - side) ^ layout.broadcast(noise, side)
    return best, layout.max(jnp.where(gains >= layout.broadcast(best, side), keys, -1), side) ^ noise
