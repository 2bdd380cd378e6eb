"""The choices of each row of one matrix, in one list that is sorted by row. A row's last choice is to stay unmatched.

A choice is proposed in proportion to its belief. The beliefs are rounded up to whole units, so that their running sum
is exact, and the chain's correction is for the odds that it really draws with.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.layouts import gather
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.loops import repeat

_UNITS = 2.0**28  # in a belief of 1
_LEAST_LOGIT = -1e25  # so that a sum along a path stays finite


class Choices(NamedTuple):
    first: Array  # (n + 1,) where each row's choices begin, and where the list ends
    edge: Array  # (choices,) the index of each among the pairs, followed by the rows
    col: Array  # (choices,) m for staying unmatched
    units_before: Array  # (choices + 1,) their running sum. It wraps around, so only differences within a row count
    log_gain: Array  # (choices,) log W / (B (1 − B)), for one copy of the column; -inf if it is forbidden
    log_free: Array  # (m + 1,) each column's logit of staying unmatched, and then 0
    counts: Array | None  # (m + 1,) of each column's copies, and then 1


def list_choices(scaled: Problem, beliefs: Edges) -> Choices:
    """For one matrix of a `Guide`."""
    n, m = scaled.shape
    if scaled.pattern is None:
        rows, cols = jnp.divmod(jnp.arange(n * (m + 1), dtype=jnp.int32), m + 1)
        edge = jnp.where(cols < m, rows * m + cols, n * m + rows)
        first = jnp.arange(n + 1, dtype=jnp.int32) * (m + 1)
    else:
        rows = jnp.append(scaled.pattern.rows, jnp.arange(n, dtype=jnp.int32))
        cols = jnp.pad(scaled.pattern.cols, (0, n), constant_values=m)
        rows, cols, edge = lax.sort((rows, cols, jnp.arange(len(rows), dtype=jnp.int32)), num_keys=1)
        first = jnp.cumsum(jnp.zeros(n + 1, jnp.int32).at[rows + 1].add(1))

    def listed(edges: Edges) -> Array:
        return gather(jnp.append(edges.pairs, edges.rows), edge)

    logits = listed(scaled.edges)
    units = jnp.ceil(_UNITS * jnp.clip(listed(scaled.all_copies(beliefs)), 1 / _UNITS, 1))
    units = jnp.where(logits > -jnp.inf, units, 0).astype(jnp.int32)
    units_before = jnp.cumsum(jnp.pad(units, (1, 0)), dtype=jnp.int32)
    row_units = jnp.diff(gather(units_before, first))

    counts = None if scaled.counts is None else jnp.append(scaled.counts, jnp.int32(1))
    own, others = _units_of_a_copy(units, gather(row_units, rows), cols, counts, logits.dtype)
    odds = jnp.where((own > 0) & (others > 0), own * others / _UNITS**2, 1)
    log_gain = jnp.where(units > 0, jnp.maximum(logits, _LEAST_LOGIT) - jnp.log(odds), -jnp.inf)
    return Choices(first, edge, cols, units_before, log_gain, jnp.pad(scaled.edges.cols, (0, 1)), counts)


def _units_of_a_copy(
    units: Array, row_units: Array, cols: Array, counts: Array | None, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """Those of one copy of each choice, and those of everything else in its row."""
    own = units.astype(dtype) / (1 if counts is None else gather(counts, cols).astype(dtype))
    return own, (row_units - units).astype(dtype) + (units.astype(dtype) - own)


def choices_of(scaled: Problem, choices: Choices, assignment: Array) -> Array:
    """`(n,)` each row's place in the list, from its column, or from -1 if it is unmatched."""
    n, m = scaled.shape
    assignment = jnp.where(assignment < 0, m, assignment)
    if scaled.pattern is None:
        return choices.first[:-1] + assignment
    rows = gather(jnp.append(scaled.pattern.rows, jnp.arange(n, dtype=jnp.int32)), choices.edge)
    is_chosen = (choices.col == gather(assignment, rows)) & (choices.log_gain > -jnp.inf)
    return choices.first[:-1].at[rows].max(jnp.where(is_chosen, jnp.arange(len(rows), dtype=jnp.int32), 0))


def draw_alternatives(choices: Choices, chosen: Array, uniforms: Array) -> Array:
    """`(chains, n)` another choice for each row. It is the same for another copy of its column, or for lack of any."""
    begin, end = choices.first[:-1], choices.first[1:]
    base = gather(choices.units_before, begin)

    def before(place: Array) -> Array:
        return gather(choices.units_before, place) - base

    units, row_units = before(chosen + 1) - before(chosen), before(end)
    _, others = _units_of_a_copy(units, row_units, gather(choices.col, chosen), choices.counts, uniforms.dtype)
    target = (uniforms * others).astype(jnp.int32)
    is_same = target >= row_units - units
    target += jnp.where(target >= before(chosen), units, 0)

    levels = 32 - lax.clz((end - begin).max() - 1)

    def bisect(level: Array, place: Array) -> Array:
        further = jnp.minimum(place + (1 << (levels - 1 - level)), end - 1)
        return jnp.where(before(further) <= target, further, place)

    found = repeat(levels, bisect, jnp.broadcast_to(begin, chosen.shape), reads=(choices, target))
    return jnp.where(is_same, chosen, found)
