"""The Dulmage–Mendelsohn decomposition of a tile: its independent blocks, and so the edges that lie in no matching.

Two matchings differ by alternating cycles. Contract each row into its column in one matching, and all that is unmatched
into one more node. An edge then lies on a cycle exactly when its ends are in one strongly connected component.

The components are found by label propagation. Each node learns the highest label that it can reach, and the highest
that can reach it. Nodes of one component agree on both, so an edge whose ends disagree is on no cycle. Such edges are
removed until none is left, which takes only a few passes, since the labels are shuffled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.primal_dual import UNMATCHED, of_mate
from jaxperm._problem.layouts import Layout, scatter, take
from jaxperm._problem.problem import COLS, ROWS, Edges
from jaxperm._runtime.loops import while_loop
from jaxperm._runtime.trees import map_arrays

OPEN = 2**31 - 1  # the label of the block whose lines can enter or leave the matching
# A column's label is its index times an odd number, modulo 2^30: a fixed shuffle that can be undone.
_MODULUS = 2**30
_SHUFFLE = 663_608_943
_UNSHUFFLE = pow(_SHUFFLE, -1, _MODULUS)


class _Labels(NamedTuple):
    forward: Array  # (lines, batch) the highest label of a node that each can reach
    backward: Array  # (lines, batch) and of one that can reach it


class _Propagation(NamedTuple):
    labels: _Labels  # of the columns
    has_changed: Array  # (m, batch)


class _Pruning(NamedTuple):
    remaining: Edges  # which edges may still lie on a cycle
    blocks: Array  # (m, batch) each column's label
    is_unresolved: Array  # (m, batch) whether its two labels differ


def decompose(layout: Layout, usable: Edges, mates: tuple[Array, Array]) -> tuple[Array, Array]:
    """A label for each row and each column. An edge is in a matching of `usable` edges if its ends have one label."""
    own_labels = _multiply(lax.broadcasted_iota(jnp.int32, mates[COLS].shape, 0), _SHUFFLE)

    def prune(last: _Pruning) -> _Pruning:
        cols = _propagate(layout, last.remaining, mates, own_labels)
        rows = map_arrays(lambda labels: of_mate(labels, mates[ROWS], OPEN), cols)
        has_slack = last.remaining.has_slack
        agree_forward = within_blocks(layout, (rows.forward, cols.forward), has_slack)
        agree_backward = within_blocks(layout, (rows.backward, cols.backward), has_slack)
        agree = map_arrays(jnp.logical_and, agree_forward, agree_backward)
        remaining = map_arrays(jnp.logical_and, last.remaining, agree)
        return _Pruning(remaining, cols.forward, cols.forward != cols.backward)

    start = _Pruning(usable, own_labels, jnp.ones_like(own_labels, bool))
    col_blocks = while_loop(lambda state: state.is_unresolved, prune, start, reads=(usable, mates)).blocks
    return of_mate(col_blocks, mates[ROWS], OPEN), col_blocks


def within_blocks(layout: Layout, blocks: tuple[Array, Array], has_slack: bool) -> Edges:
    """Which edges have both ends in one block."""
    pairs = layout.broadcast(blocks[ROWS], ROWS) == layout.broadcast(blocks[COLS], COLS)
    if not has_slack:
        return Edges(pairs)
    return Edges(pairs, blocks[ROWS] == OPEN, blocks[COLS] == OPEN)


def _propagate(layout: Layout, edges: Edges, mates: tuple[Array, Array], own_labels: Array) -> _Labels:
    """Pass the columns' labels along the marked edges, in both directions, until none changes."""

    def max_of_neighbours(labels: Array, side: int) -> Array:
        return layout.max(jnp.where(edges.pairs, layout.broadcast(labels, 1 - side), 0), side)

    def step(state: _Propagation) -> _Propagation:
        last = state.labels
        forward = _max_of_matched_rows(layout, max_of_neighbours(last.forward, ROWS), mates)
        backward = max_of_neighbours(of_mate(last.backward, mates[ROWS], OPEN), COLS)
        forward = jnp.maximum(_pointer_jump(last.forward), forward)
        backward = jnp.maximum(_pointer_jump(last.backward), backward)
        has_changed = (forward != last.forward) | (backward != last.backward)
        return _Propagation(_Labels(forward, backward), has_changed)

    start = _Propagation(_initial_labels(layout, edges, mates, own_labels), jnp.ones_like(own_labels, bool))
    return while_loop(lambda state: state.has_changed, step, start, reads=(edges, mates)).labels


def _initial_labels(layout: Layout, edges: Edges, mates: tuple[Array, Array], own_labels: Array) -> _Labels:
    """Each column's own, or OPEN next to the node of all that is unmatched."""
    if not edges.has_slack:
        return _Labels(own_labels, own_labels)
    is_free = (mates[COLS] == UNMATCHED) & edges.cols
    row_can_leave = _max_of_matched_rows(layout, edges.rows.astype(jnp.int32), mates) > 0
    forward = jnp.where(is_free | row_can_leave, OPEN, own_labels)
    backward = jnp.where(edges.cols, OPEN, own_labels)
    return _Labels(forward, backward)


def _max_of_matched_rows(layout: Layout, labels: Array, mates: tuple[Array, Array]) -> Array:
    """For each column, the highest label of the rows that it is matched to."""
    if layout.counts is None:
        return of_mate(labels, mates[COLS], 0)
    matched_labels = jnp.where(mates[ROWS] >= 0, labels, 0)
    return scatter("max", 0, len(mates[COLS]), jnp.maximum(mates[ROWS], 0), matched_labels)


def _pointer_jump(labels: Array) -> Array:
    """Take over what a label's own column has learnt, which carries labels far in few steps."""
    source = jnp.where(labels == OPEN, 0, _multiply(labels, _UNSHUFFLE))
    return jnp.maximum(labels, take(labels, source))


def _multiply(x: Array, factor: int) -> Array:
    return (x * factor) & (_MODULUS - 1)  # int32 wraps around
