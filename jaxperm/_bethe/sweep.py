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
from jax import Array

from jaxperm._bethe.powers import power, power_as_ratio
from jaxperm._input.problem import COLS, ROWS, Edges
from jaxperm._structure.layouts import DOMINANT, Layout


class Graph(NamedTuple):
    layout: Layout
    weights: Edges
    fraction: Array | None  # None for 1


class Heard(NamedTuple):
    """What the rows, or the columns, have heard."""

    terms: Any  # for each pair: W v or W u
    total: Array  # for each line: R or C
    complement: Any  # for each line: 1 − B of its dominant belief, if it has one; None in the first round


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
    return share if graph.fraction is None else power(share, unmatched_power(graph.fraction))


def find_total(sums: Array, unmatched: Array | None, fraction: Array | None) -> Array:
    """The total at which a line's beliefs add up to 1."""
    limit = sum_limit(sums.dtype)
    total = jnp.clip(sums if unmatched is None else sums + unmatched, 1 / limit, limit)
    if unmatched is None or fraction is None:
        return total
    # Newton's method for x in `matched x + (share x)^p = 1`. It is between 1 and 1.24, which few steps settle.
    matched, share, p = jnp.minimum(sums / total, 1), jnp.minimum(unmatched / total, 1), unmatched_power(fraction)
    share = jnp.maximum(share, jnp.finfo(total.dtype).eps / 64)  # changes no digit, and keeps derivatives in range
    x = jnp.ones_like(total)
    for _ in range(3 if total.dtype == np.float32 else 4):
        rest = power(share * x, p)
        x = jnp.clip(x * (1 + (p - 1) * rest) / jnp.maximum(matched * x + p * rest, 0.5), 0.5, 2)
    return total / x


def listen(graph: Graph, terms: Array, side: int) -> Heard:
    unmatched = graph.weights.unmatched(side)
    sums, rest = graph.layout.sum_and_rest(terms, side)
    total = find_total(sums, unmatched, graph.fraction)
    if unmatched is not None:
        rest += unmatched if graph.fraction is None else total * unmatched_beliefs(graph, total, side)
    # The floor keeps the message along a forced edge finite. It gives a forbidden pair no weight.
    return Heard(terms, total, jnp.clip(rest, jnp.finfo(terms.dtype).eps * total, total) / total)


def send(graph: Graph, heard: Heard, side: int, factors: Array | float) -> Array:
    """The factors, such as the weights, times this side's messages 1 / (R (1 − B)^c)."""
    spread, own, c = graph.layout.spread, beliefs(graph, heard, side), graph.fraction
    scaled = factors * spread(1 / heard.total, side)
    if heard.complement is None:
        upper, lower = power_as_ratio(jnp.maximum(1 - own, jnp.finfo(own.dtype).eps), c, wide=True)
        return scaled * lower / upper
    upper, lower = power_as_ratio(1 - own, c)
    dominant = spread(heard.complement if c is None else power(heard.complement, c), side)
    return scaled * jnp.where(own > DOMINANT, 1, lower) / jnp.where(own > DOMINANT, dominant, upper)


def sweep(graph: Graph, terms: Array) -> tuple[Heard, Heard]:
    """What the rows make of the terms W v, and what the columns then hear."""
    rows = listen(graph, terms, ROWS)
    return rows, listen(graph, send(graph, rows, ROWS, graph.weights.pairs), COLS)


def damp(old: Array, new: Array, damping: Array | None) -> Array:
    if damping is None:
        return new
    old, new = (jnp.minimum(x, sum_limit(new.dtype)) for x in (old, new))
    return old**damping * new ** (1 - damping)


def disagreement(graph: Graph, rows: Heard, cols: Heard) -> Array:
    """For each row, the L1 distance between its beliefs and the columns'.

    Near 1, beliefs agree long before they have settled, so their complements must agree too: relatively while they
    grow, which would else pass for convergence, and in the square root while they shrink.
    """
    layout, own, believed = graph.layout, beliefs(graph, rows, ROWS), beliefs(graph, cols, COLS)
    is_shared = jnp.minimum(own, believed) > DOMINANT
    distance = jnp.minimum(layout.sum(jnp.where(is_shared, 0, jnp.abs(own - believed)), ROWS), 2)
    by_row = rows.complement
    by_col = layout.sum(jnp.where(is_shared, layout.spread(cols.complement, COLS), 0), ROWS)
    growth, fall = by_col / by_row - 1, 2 * (jnp.sqrt(by_row) - jnp.sqrt(by_col))
    if graph.fraction is not None:  # growth then dies away by the factor c, which bounds where the complement ends
        nats = jnp.log1p(jnp.maximum(growth, 0)) / jnp.maximum(1 - graph.fraction, 1e-9)
        growth, fall = jnp.minimum(growth, by_row * (jnp.exp(jnp.minimum(nats, 30)) - 1)), fall * graph.fraction**4
    return distance + jnp.where(by_col > 0, jnp.abs(by_row - by_col) + jnp.maximum(growth, fall), 0)
