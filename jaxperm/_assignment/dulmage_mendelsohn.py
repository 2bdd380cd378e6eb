"""The independent blocks of each matrix of a tile, and with them the edges that lie in no matching.

Two matchings differ by cycles. Merge each row into its column in one matching, and all that is unmatched into one
more node. An edge then lies on a cycle exactly when its ends are in one strongly connected component.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.primal_dual import UNMATCHED, of_mate
from jaxperm._problem.layouts import Layout, scatter, take
from jaxperm._problem.problem import COLS, ROWS, Edges
from jaxperm._runtime.loops import while_loop

OPEN = 2**31 - 1  # the label of the block whose lines can enter or leave the matching
# A column's label is its index times an odd number, modulo 2^30: a fixed shuffle that can be undone.
_SHUFFLE, _MODULUS = 663_608_943, 2**30


class _Labels(NamedTuple):
    """For each column, the highest label of a node that it can reach, and of one that can reach it."""

    ahead: Array
    behind: Array


def decompose(layout: Layout, usable: Edges, mates: tuple[Array, Array]) -> tuple[Array, Array]:
    """A label for each row and each column. An edge is in a matching of `usable` edges if its ends have one label.

    Nodes of one component agree on both of their labels, so an edge whose ends disagree is on no cycle. Such edges are
    removed until none is left: a few times, since the labels are shuffled.
    """
    own = _times(lax.broadcasted_iota(jnp.int32, mates[COLS].shape, 0), _SHUFFLE)

    def of_holders(labels: Array) -> Array:
        """For each column, the highest label of the rows that it is matched to."""
        if layout.counts is None:
            return of_mate(labels, mates[COLS], 0)
        return scatter("max", 0, len(own), jnp.maximum(mates[ROWS], 0), jnp.where(mates[ROWS] >= 0, labels, 0))

    def first_labels(live: Edges) -> _Labels:
        if not live.has_slack:
            return _Labels(own, own)
        can_leave = ((mates[COLS] == UNMATCHED) & live.cols) | (of_holders(live.rows.astype(jnp.int32)) > 0)
        return _Labels(jnp.where(can_leave, OPEN, own), jnp.where(live.cols, OPEN, own))

    def jump(labels: Array) -> Array:
        """What a label's own column has heard, which carries news far in few steps."""
        source = jnp.where(labels == OPEN, 0, _times(labels, pow(_SHUFFLE, -1, _MODULUS)))
        return jnp.maximum(labels, take(labels, source))

    def prune(carry: tuple[Edges, Array, Array]) -> tuple[Edges, Array, Array]:
        live = carry[0]

        def across(labels: Array, side: int) -> Array:
            return layout.max(jnp.where(live.pairs, layout.broadcast(labels, 1 - side), 0), side)

        def spread(carry: tuple[_Labels, Array]) -> tuple[_Labels, Array]:
            last = carry[0]
            ahead, behind = of_holders(across(last.ahead, ROWS)), across(of_mate(last.behind, mates[ROWS], OPEN), COLS)
            labels = _Labels(jnp.maximum(jump(last.ahead), ahead), jnp.maximum(jump(last.behind), behind))
            return labels, (labels.ahead != last.ahead) | (labels.behind != last.behind)

        cols = while_loop(lambda carry: carry[1], spread, (first_labels(live), own >= 0), reads=(live, mates))[0]
        rows = _Labels(*(of_mate(labels, mates[ROWS], OPEN) for labels in cols))
        agree = [layout.broadcast(a, ROWS) == layout.broadcast(b, COLS) for a, b in zip(rows, cols, strict=True)]
        kept = Edges(agree[0] & agree[1])
        if live.has_slack:
            kept = Edges(kept.pairs, *((line.ahead == OPEN) & (line.behind == OPEN) for line in (rows, cols)))
        return jax.tree.map(jnp.logical_and, live, kept), cols.ahead, cols.ahead != cols.behind

    cols = while_loop(lambda carry: carry[2], prune, (usable, own, own >= 0), reads=(usable, mates))[1]
    return of_mate(cols, mates[ROWS], OPEN), cols


def _times(x: Array, factor: int) -> Array:
    return (x * factor) & (_MODULUS - 1)  # int32 wraps around


def within_blocks(layout: Layout, blocks: tuple[Array, Array], has_slack: bool) -> Edges:
    """Which edges have both ends in one block."""
    pairs = layout.broadcast(blocks[ROWS], ROWS) == layout.broadcast(blocks[COLS], COLS)
    return Edges(pairs, *(labels == OPEN for labels in blocks)) if has_slack else Edges(pairs)
