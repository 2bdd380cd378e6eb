"""The maximum-weight one-to-one matching of a tile, by the Hungarian method with many augmenting paths in a phase.

A row is exposed until it has a column, or has been left UNMATCHED for good. Each phase

1. finds, for all rows at once, the shortest alternating path to a free column, in reduced costs;
2. moves the duals by those distances, which makes the paths tight;
3. augments along the paths of all exposed rows, as far as they are disjoint.

With slack, the same is then done for the columns that are still exposed. In a tall matrix the two swap roles.
See `primal_dual.py` for the duals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._assignment.primal_dual import UNMATCHED, PrimalDual, initial_duals, max_and_argmax, of_mate
from jaxperm._problem.layouts import Dense, Layout, scatter
from jaxperm._problem.problem import COLS, ROWS, Edges, present
from jaxperm._runtime.loops import while_loop
from jaxperm._runtime.platforms import MAX_SIDE_BY_SIDE, by_platform

_EXPOSED = -2  # in place of a mate: neither matched nor UNMATCHED yet
_STAYS = -3  # in place of a target


class _Phase(NamedTuple):
    matching: PrimalDual
    seed: Array  # () for breaking ties; it counts the phases


class _Paths(NamedTuple):
    """From each line of one side, the shortest alternating path so far that ends at a line without a mate."""

    distance: Array  # (lines, batch)
    target: Array  # (lines, batch) the path's first line of the other side, or UNMATCHED
    frontier: Array  # (lines, batch) the distance if it has fallen and others have yet to be relaxed by it; else inf


class _Augmentation(NamedTuple):
    mates: Array  # (lines, batch) of the side whose lines move
    claimed_by: Array  # (other lines, batch) which line has taken each in this phase, or -1
    wish: Array  # (lines, batch) the target of a line that moves next, and else _STAYS


def search(layout: Layout, logits: Edges, wanted: Array) -> PrimalDual:
    """Matrices that are not `wanted` take no step, and are marked infeasible."""
    # The larger side would compete for few partners, phase after phase. That is up to 20 times as slow on 100 × 20.
    first = COLS if layout.shape[ROWS] > layout.shape[COLS] else ROWS
    duals = initial_duals(layout, logits, first)
    own_mates = jnp.full(duals.own.shape, _EXPOSED, jnp.int32)
    other_mates = jnp.where(duals.is_other_unmatched, UNMATCHED, _EXPOSED).astype(jnp.int32)
    mates = _rows_first(own_mates, other_mates, first)
    matching = PrimalDual(_rows_first(duals.own, duals.other, first), mates, wanted)

    matching = _match_side(layout, logits, matching, first)
    if logits.has_slack:
        matching = _match_side(layout, logits, matching, 1 - first)
    return matching


def _match_side(layout: Layout, logits: Edges, start: PrimalDual, side: int) -> PrimalDual:
    """Run phases until no line of one side is exposed."""
    other = 1 - side

    def is_exposed(state: _Phase) -> Array:
        return (state.matching.mates[side] == _EXPOSED) & state.matching.feasible

    def phase(state: _Phase) -> _Phase:
        last = state.matching
        exposed = is_exposed(state)
        paths = _shortest_paths(layout, logits, last, side, exposed, state.seed)
        cutoff = _cutoff(paths, exposed)
        feasible = last.feasible & (cutoff < jnp.inf)

        decrease = jnp.where(feasible, jnp.minimum(paths.distance, cutoff), 0)
        own_duals = last.duals[side] - decrease
        other_duals = last.duals[other] + of_mate(decrease, last.mates[other], 0)

        own_mates, other_mates = _augment(last.mates[side], last.mates[other], paths.target, feasible)
        duals = _rows_first(own_duals, other_duals, side)
        mates = _rows_first(own_mates, other_mates, side)
        return _Phase(PrimalDual(duals, mates, feasible), state.seed + 1)

    return while_loop(is_exposed, phase, _Phase(start, jnp.uint32(1)), reads=logits).matching


def _rows_first(own: Array, other: Array, side: int) -> tuple[Array, Array]:
    return (own, other) if side == ROWS else (other, own)


def _cutoff(paths: _Paths, is_exposed: Array) -> Array:
    """`(batch,)`: no path longer than the longest that an exposed line needs can matter."""
    return jnp.where(is_exposed, paths.distance, 0).max(0)


def _shortest_paths(
    layout: Layout, logits: Edges, matching: PrimalDual, side: int, is_exposed: Array, seed: Array
) -> _Paths:
    """The distances are final up to the cutoff."""
    other = 1 - side
    own_duals = matching.duals[side]
    other_duals = matching.duals[other]

    def bellman_ford_step(last: _Paths) -> _Paths:
        dual_sums = layout.broadcast(own_duals, side) + layout.broadcast(other_duals, other)
        reduced_costs = jnp.maximum(dual_sums - logits.pairs, 0)
        onward = of_mate(last.distance, matching.mates[other], 0)
        lengths = reduced_costs + layout.broadcast(onward, other)
        negated, target = max_and_argmax(layout, -lengths, side, seed)
        shortest = -negated

        is_shorter = shortest < last.distance
        distance = jnp.minimum(shortest, last.distance)
        return _Paths(distance, jnp.where(is_shorter, target, last.target), jnp.where(is_shorter, shortest, jnp.inf))

    def dijkstra_step(last: _Paths) -> _Paths:
        """It reads one line of a dense matrix."""
        nearest = jnp.argmin(last.frontier)
        mate = matching.mates[side][nearest]
        entries = lax.dynamic_index_in_dim(logits.pairs, mate, other, keepdims=False, allow_negative_indices=False)
        reduced_costs = jnp.maximum(own_duals + other_duals[mate] - entries, 0)
        lengths = reduced_costs + last.distance[nearest]

        is_shorter = (lengths < last.distance) & (mate >= 0)
        frontier = jnp.where(jnp.arange(len(last.frontier)) == nearest, jnp.inf, last.frontier)
        return _Paths(
            distance=jnp.where(is_shorter, lengths, last.distance),
            target=jnp.where(is_shorter, mate, last.target),
            frontier=jnp.where(is_shorter, lengths, frontier),
        )

    def is_pending(paths: _Paths) -> Array:
        return paths.frontier < _cutoff(paths, is_exposed)

    def find_paths(use_dijkstra: bool) -> _Paths:
        if logits.has_slack:
            distance = jnp.maximum(own_duals - present(logits.unmatched(side)), 0)
        else:
            distance = jnp.full_like(own_duals, jnp.inf)
        target = jnp.full(distance.shape, UNMATCHED, jnp.int32)
        start = _Paths(distance, target, frontier=jnp.full_like(distance, -1))  # below any cutoff, to force a step
        if not use_dijkstra:
            return while_loop(is_pending, bellman_ford_step, start, reads=(logits, matching))
        direct = bellman_ford_step(start)
        start = direct._replace(frontier=direct.distance)
        return while_loop(is_pending, dijkstra_step, start, reads=(logits, matching))

    # A path can be n steps long. On one large matrix, a CPU cannot afford to read all of it for each.
    if isinstance(layout, Dense) and is_exposed.ndim == 1 and max(layout.shape) > MAX_SIDE_BY_SIDE:
        return by_platform(lambda platform: find_paths(use_dijkstra=platform.on_cpu))
    return find_paths(use_dijkstra=False)


def _augment(own_mates: Array, other_mates: Array, target: Array, feasible: Array) -> tuple[Array, Array]:
    """Exposed lines take their targets, and displace lines that take theirs. Where paths meet, one goes on."""
    lines = lax.broadcasted_iota(jnp.int32, own_mates.shape, 0)

    def advance(last: _Augmentation) -> _Augmentation:
        index = jnp.maximum(last.wish, 0)
        claims = scatter("max", -1, len(other_mates), index, jnp.where(last.wish >= 0, lines, -1))
        claimed_by = jnp.where(last.claimed_by >= 0, last.claimed_by, claims)
        arrives = (last.wish == UNMATCHED) | (of_mate(claimed_by, last.wish, -1) == lines)
        rival = of_mate(claimed_by, last.mates, -1)
        is_displaced = (rival >= 0) & (rival != lines)
        mates = jnp.where(arrives, target, jnp.where(is_displaced, _EXPOSED, last.mates))
        return _Augmentation(mates, claimed_by, jnp.where(is_displaced, target, _STAYS))

    wish = jnp.where((own_mates == _EXPOSED) & feasible, target, _STAYS)
    start = _Augmentation(own_mates, jnp.full_like(other_mates, -1), wish)
    end = while_loop(lambda state: state.wish != _STAYS, advance, start, reads=target)
    return end.mates, jnp.where(end.claimed_by >= 0, end.claimed_by, other_mates)
