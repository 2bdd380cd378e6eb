"""The independent blocks of each matrix of a tile, and with them the edges that lie in no matching.

Two matchings differ by cycles. Merge each column into its row in one matching, and all that is unmatched into one
more node. An edge then lies on a cycle exactly when its ends are in one strongly connected component.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import while_loop
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.assignment import FREE
from jaxperm._structure.layouts import Layout, take
from jaxperm._structure.sums import where

OPEN = 2**31 - 1  # the label of the block whose lines can enter or leave the matching
# A row's label is its index times an odd number, modulo 2^30: a fixed shuffle that can be undone.
_SHUFFLE, _MODULUS = 663_608_943, 2**30


class _Labels(NamedTuple):
    """For each row, the highest label of a node that it can reach, and of one that can reach it."""

    ahead: Array
    behind: Array


@jax.jit
def find_blocks(layout: Layout, usable: Edges, mates: tuple[Array, Array]) -> tuple[Array, Array]:
    """A label for each row and each column. An edge is in a matching of `usable` edges if its ends have one label.

    Nodes of one component agree on both of their labels, so an edge whose ends disagree is on no cycle. Such edges are
    removed until none is left: a few times, since the labels are shuffled.
    """
    is_free = mates[ROWS] == FREE
    own = _times(lax.broadcasted_iota(jnp.int32, is_free.shape, 0), _SHUFFLE)

    def of_mate(labels: Array, side: int, default: int) -> Array:
        return where(mates[side] >= 0, take(labels, jnp.maximum(mates[side], 0)), default)

    def first_labels(live: Edges) -> _Labels:
        if not live.has_slack:
            return _Labels(own, own)
        entered = where(is_free, live.rows, of_mate(live.cols, ROWS, False))
        return _Labels(where(live.rows & ~is_free, OPEN, own), where(entered, OPEN, own))

    def jump(labels: Array) -> Array:
        """What a label's own row has heard, which carries news far in few steps."""
        source = where(labels == OPEN, 0, _times(labels, pow(_SHUFFLE, -1, _MODULUS)))
        return jnp.maximum(labels, take(labels, source))

    def prune(carry: tuple[Edges, Array, Array]) -> tuple[Edges, Array, Array]:
        live = carry[0]

        def spread(carry: tuple[_Labels, Array]) -> tuple[_Labels, Array]:
            last = carry[0]
            ahead = layout.max(where(live.pairs, layout.spread(of_mate(last.ahead, COLS, OPEN), COLS), 0), ROWS)
            behind = of_mate(layout.max(where(live.pairs, layout.spread(last.behind, ROWS), 0), COLS), ROWS, 0)
            labels = _Labels(jnp.maximum(jump(last.ahead), ahead), jnp.maximum(jump(last.behind), behind))
            return labels, (labels.ahead != last.ahead) | (labels.behind != last.behind)

        rows = while_loop(lambda carry: carry[1], spread, (first_labels(live), own >= 0), reads=(live, mates))[0]
        cols = _Labels(*(of_mate(labels, COLS, OPEN) for labels in rows))
        agree = [layout.spread(a, ROWS) == layout.spread(b, COLS) for a, b in zip(rows, cols, strict=True)]
        kept = Edges(agree[0] & agree[1])
        if live.has_slack:
            kept = Edges(kept.pairs, *((line.ahead == OPEN) & (line.behind == OPEN) for line in (rows, cols)))
        return jax.tree.map(jnp.logical_and, live, kept), rows.ahead, rows.ahead != rows.behind

    rows = while_loop(lambda carry: carry[2], prune, (usable, own, own >= 0), reads=(usable, mates))[1]
    return rows, of_mate(rows, COLS, OPEN)


def _times(x: Array, factor: int) -> Array:
    return (x * factor) & (_MODULUS - 1)  # int32 wraps around


def within_blocks(layout: Layout, blocks: tuple[Array, Array], has_slack: bool) -> Edges:
    """Which edges have both ends in one block."""
    pairs = layout.spread(blocks[ROWS], ROWS) == layout.spread(blocks[COLS], COLS)
    return Edges(pairs, *(labels == OPEN for labels in blocks)) if has_slack else Edges(pairs)
