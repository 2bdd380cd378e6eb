"""One update of the messages, for every layout and fraction.

With c the fraction, the beliefs at the optimum obey `B (1 − B)^c = W / (R_i C_j)`, with a total R for each row and C
for each column. The two sides take turns. The rows hear the terms W v, divide them by their total to get B, and send

    u_ij = 1 / (R_i (1 − B_ij)^c)

The columns hear W u, and answer with v in the same way. At c = 1, u_ij is the reciprocal of the row's total without
pair (i, j), which is belief propagation. At c = 0 this is Sinkhorn's scaling.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._bethe.powers import complement_power, power_pays
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.layouts import Dense, Layout
from jaxperm._structure.sums import (
    CACHED_ENTRIES,
    add_up_unstored,
    at_least,
    at_most,
    is_short,
    stored,
    top_and_rest,
    where,
)

# The complement of a belief above this is the sum of the other beliefs, since 1 − B would cancel.
# It is well above one half so that tied beliefs never both count.
DOMINANT = 0.75


class Settings(NamedTuple):
    """The solver's options, one value for each matrix."""

    tol: Array
    max_iter: Array
    damping: Array | None
    init: Array | None  # log v


class Graph(NamedTuple):
    layout: Layout
    weights: Edges
    fraction: Array | None  # None for 1


class Heard(NamedTuple):
    """What the rows, or the columns, have heard."""

    terms: Any  # for each pair: W v or W u
    total: Array  # for each line: R or C
    rest: Any  # for each line: its total without a dominant term, if beliefs may be near 1; else None


class Tally(NamedTuple):
    """The bare sums behind `Heard`. A loop carries these, since each array in its carry costs a kernel."""

    terms: Array
    lead: Array  # for each line: its largest term where matrices go side by side, and else its total
    rest: Array  # for each line: the sum of its terms without a dominant one


def sum_limit(dtype: np.dtype) -> float:
    """Totals are held between this and its reciprocal, where no sweep can overflow or divide by zero."""
    return 1e30 if dtype == np.float32 else 1e290


def beliefs(graph: Graph, heard: Heard, side: int) -> Array:
    return heard.terms * graph.layout.spread(1 / heard.total, side)


def unmatched_power(fraction: Array | None) -> Any:
    """A line stays unmatched with belief (its unmatched weight over its total) to this power."""
    return 1 if fraction is None else 2 / (1 + fraction)


def unmatched_beliefs(graph: Graph, total: Array, side: int) -> Array:
    share = graph.weights.unmatched(side) / total
    return share if graph.fraction is None else jnp.exp(unmatched_power(graph.fraction) * jnp.log(share))


def find_total(sums: Array, unmatched: Array | None, fraction: Array | None) -> Array:
    """The total at which a line's beliefs add up to 1."""
    total, limit = sums if unmatched is None else sums + unmatched, sum_limit(sums.dtype)
    total = at_least(at_most(total, limit), 1 / limit)
    if unmatched is None or fraction is None:
        return total
    # Newton's method for x in `matched x + (share x)^power = 1`. It is between 1 and 1.24, which few steps settle.
    matched, share, power = at_most(sums / total, 1), at_most(unmatched / total, 1), unmatched_power(fraction)
    x = jnp.ones_like(total)
    for _ in range(3 if total.dtype == np.float32 else 4):
        rest = jnp.exp(power * jnp.log(at_least(share * x, jnp.finfo(x.dtype).tiny)))
        x = at_least(at_most(x * (1 + (power - 1) * rest) / at_least(matched * x + power * rest, 0.5), 2), 0.5)
    return total / x


def _is_side_by_side(graph: Graph, terms: Array, side: int) -> bool:
    return isinstance(graph.layout, Dense) and terms.ndim > 2 and is_short(terms, 1 - side)


def _is_beyond_the_cache(graph: Graph, terms: Array) -> bool:
    return isinstance(graph.layout, Dense) and terms.ndim == 2 and terms.size > CACHED_ENTRIES


def listen_roughly(graph: Graph, terms: Array, side: int) -> Heard:
    """One sum for each line, which is accurate while no belief is near 1."""
    total = find_total(graph.layout.sum(terms, side), graph.weights.unmatched(side), graph.fraction)
    return Heard(terms, total if _is_side_by_side(graph, terms, side) else stored(total), None)


def tally(graph: Graph, terms: Array, side: int) -> Tally:
    if _is_side_by_side(graph, terms, side):
        return Tally(terms, *top_and_rest(terms, 1 - side))
    total = listen_roughly(graph, terms, side).total
    operands = terms, graph.layout.spread(DOMINANT * total, side)
    if _is_beyond_the_cache(graph, terms):
        return Tally(terms, total, add_up_unstored(_up_to, operands, 1 - side))
    return Tally(terms, total, graph.layout.sum(_up_to(*operands), side, fused=True))


def _up_to(terms: Array, limit: Array) -> Array:
    return where(terms > limit, 0, terms)


def listen(graph: Graph, sums: Tally, side: int) -> Heard:
    """The totals of a tally, with the unmatched weights. They stay accurate at beliefs near 1."""
    (terms, total, rest), unmatched = sums, graph.weights.unmatched(side)
    if _is_side_by_side(graph, terms, side):
        total = find_total(total + rest, unmatched, graph.fraction)
    if unmatched is not None:
        rest += unmatched if graph.fraction is None else total * unmatched_beliefs(graph, total, side)
    # The floor keeps the message along a forced edge finite. It gives a forbidden pair no weight.
    rest = at_least(rest, jnp.finfo(terms.dtype).eps * total)
    is_cheap = graph.fraction is None and isinstance(graph.layout, Dense)
    return Heard(terms, total, rest if is_cheap else stored(at_most(rest, total)))


def others(graph: Graph, heard: Heard, side: int) -> Array:
    """For each pair, its line's total without it."""
    total = graph.layout.spread(heard.total, side)
    if heard.rest is None:
        return at_least(total - heard.terms, jnp.finfo(total.dtype).eps * total)
    return where(heard.terms > DOMINANT * total, graph.layout.spread(heard.rest, side), total - heard.terms)


def send(graph: Graph, heard: Heard, side: int, factors: Array | float) -> Array:
    """The factors, such as the weights, times this side's messages."""
    if graph.fraction is None:
        return factors / others(graph, heard, side)
    total = graph.layout.spread(heard.total, side)
    if not power_pays(heard.terms):
        return factors / (total * jnp.exp(graph.fraction * jnp.log(others(graph, heard, side) / total)))
    divisors = total * complement_power(beliefs(graph, heard, side), graph.fraction)
    if heard.rest is not None:
        dominant = stored(heard.total * jnp.exp(graph.fraction * jnp.log(heard.rest / heard.total)))
        divisors = where(heard.terms > DOMINANT * total, graph.layout.spread(dominant, side), divisors)
    return factors / divisors


def damp(old: Array, new: Array, damping: Array | None) -> Array:
    if damping is None:
        return new
    old, new = (jnp.minimum(x, sum_limit(new.dtype)) for x in (old, new))
    return old**damping * new ** (1 - damping)


def disagreement(graph: Graph, rows: Heard, cols: Heard) -> Array:
    """For each row, the L1 distance between its beliefs and the columns', after a sharp sweep.

    Near 1, beliefs agree long before they have settled, so their complements must agree too: relatively while they
    grow, which would else pass for convergence, and in the square root while they shrink.
    """
    by_row, by_col = (at_most(heard.rest / heard.total, 1) for heard in (rows, cols))
    by_col, distance = _compare(graph, rows, cols, stored(by_col))
    growth, fall = by_col / by_row - 1, 2 * (jnp.sqrt(by_row) - jnp.sqrt(by_col))
    if graph.fraction is not None:  # growth then dies away by the factor c, which bounds where the complement ends
        end = by_row * jnp.exp(at_most(jnp.log1p(at_least(growth, 0)) / at_least(1 - graph.fraction, 1e-9), 30))
        growth, fall = at_most(growth, end - by_row), fall * graph.fraction**4
    return distance + where(by_col > 0, jnp.abs(by_row - by_col) + at_least(growth, fall), 0)


def _compare(graph: Graph, rows: Heard, cols: Heard, complements: Array) -> tuple[Array, Array]:
    """For each row: the column's complement where both sides have their dominant belief, and the other gaps' sum."""

    def mark(row_terms: Array, row_scale: Array, col_terms: Array, col_scale: Array, complements: Array) -> Array:
        """One array holds both, with the gaps negated."""
        own, believed = row_terms * row_scale, col_terms * col_scale
        return where(lax.min(own, believed) > DOMINANT, complements, -jnp.minimum(jnp.abs(own - believed), 2))

    layout, spread = graph.layout, graph.layout.spread
    scales = spread(1 / rows.total, ROWS), spread(1 / cols.total, COLS)
    operands = rows.terms, scales[ROWS], cols.terms, scales[COLS], spread(complements, COLS)
    if _is_side_by_side(graph, rows.terms, ROWS):
        shared, gaps = top_and_rest(mark(*operands), 1, fused=True)
    elif _is_beyond_the_cache(graph, rows.terms):
        shared = add_up_unstored(lambda *parts: at_least(mark(*parts), 0), operands, 1)
        gaps = add_up_unstored(mark, operands, 1) - shared
    else:
        marks = stored(mark(*operands))
        shared = layout.sum(at_least(marks, 0), ROWS)
        gaps = layout.sum(marks, ROWS) - shared
    return shared, at_most(-gaps, 2)
