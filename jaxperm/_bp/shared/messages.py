"""One sweep of belief propagation on a weighted bipartite graph, for every layout and fraction.

With W the weights and c the fraction, the rows and the columns take turns to send a message along each pair:

    rows:     R_i = Σ_j W_ij v_ij     B_ij = W_ij v_ij / R_i     u_ij = 1 / (R_i (1 − B_ij)^c)
    columns:  C_j = Σ_i W_ij u_ij     B_ij = W_ij u_ij / C_j     v_ij = 1 / (C_j (1 − B_ij)^c)

u and v are the messages, B the beliefs, and R and C the normalisers. At a fixed point both sides have the same beliefs.
At c = 1 this is belief propagation (Huang and Jebara, arXiv:0908.1769), and at c = 0 Sinkhorn's scaling. In between it
is the fractional form of Chertkov and Yedidia (arXiv:1108.0065).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxperm._bp.shared.powers import power, power_as_ratio, power_near_one
from jaxperm._problem.layouts import DOMINANT, Layout
from jaxperm._problem.problem import COLS, ROWS, Edges, present


class Graph(NamedTuple):
    """What a sweep reads. Shapes are those of `layouts.py`, with the batch last."""

    layout: Layout
    weights: Edges  # W, not its logarithm
    fraction: Array | None  # (batch,) c; None for 1


class Incoming(NamedTuple):
    """What the rows, or the columns, have received."""

    terms: Array  # (n, m, batch) W v at the rows, W u at the columns
    normaliser: Array  # (n or m, batch) R or C
    # (n or m, batch) 1 − B of the line's dominant belief, which a subtraction would lose. None after
    # `normalise_plainly`.
    complement: Array | None


def sweep(graph: Graph, terms: Array) -> tuple[Incoming, Incoming]:
    """From the terms W v, what the rows and then the columns receive. `weighted_messages` gives the next terms."""
    rows = normalise(graph, terms, ROWS)
    cols = normalise(graph, weighted_messages(graph, rows, ROWS), COLS)
    return rows, cols


def beliefs(graph: Graph, incoming: Incoming, side: int) -> Array:
    return incoming.terms * graph.layout.broadcast(1 / incoming.normaliser, side)


def weighted_messages(graph: Graph, incoming: Incoming, side: int) -> Array:
    """The terms that this side sends to the other: W u or W v."""
    return outgoing_messages(graph, incoming, side, times=graph.weights.pairs)


def outgoing_messages(graph: Graph, incoming: Incoming, side: int, times: Array | float = 1) -> Array:
    """This side's messages 1 / (R (1 − B)^c). The factor goes in first, since a message alone can overflow."""
    layout, fraction = graph.layout, graph.fraction
    belief = beliefs(graph, incoming, side)
    scaled = times * layout.broadcast(1 / incoming.normaliser, side)
    if incoming.complement is None:
        floor = jnp.finfo(belief.dtype).eps
        numerator, denominator = power_as_ratio(jnp.maximum(1 - belief, floor), fraction, wide=True)
        return scaled * denominator / numerator

    numerator, denominator = power_as_ratio(1 - belief, fraction)
    dominant_power = incoming.complement if fraction is None else power(incoming.complement, fraction)
    is_dominant = belief > DOMINANT
    denominator = jnp.where(is_dominant, 1, denominator)
    numerator = jnp.where(is_dominant, layout.broadcast(dominant_power, side), numerator)
    return scaled * denominator / numerator


def normalise(graph: Graph, terms: Array, side: int) -> Incoming:
    """With a second sum, of all but a line's dominant term, which keeps 1 − B accurate near B = 1."""
    unmatched = graph.weights.unmatched(side)
    sums, rest = graph.layout.sum_and_rest(terms, side)
    normaliser, unmatched_term = _normaliser_and_unmatched_term(sums, unmatched, graph.fraction)
    if unmatched_term is not None:
        rest += unmatched_term
    # The floor keeps the message along a forced edge finite. It gives a forbidden pair no weight.
    floor = jnp.finfo(terms.dtype).eps * normaliser
    return Incoming(terms, normaliser, jnp.clip(rest, floor, normaliser) / normaliser)


def normalise_plainly(graph: Graph, terms: Array, side: int, sums: Array | None = None) -> Incoming:
    """With one sum for each line, which is accurate while no belief is near 1. The caller may have the sums."""
    if sums is None:
        sums = graph.layout.sum(terms, side)
    return Incoming(terms, find_normaliser(sums, graph.weights.unmatched(side), graph.fraction), None)


def find_normaliser(sums: Array, unmatched: Array | None, fraction: Array | None) -> Array:
    """The R at which a line's beliefs add up to 1: `sums / R + (unmatched / R)^p = 1`, with p of `unmatched_power`."""
    return _normaliser_and_unmatched_term(sums, unmatched, fraction)[0]


def _normaliser_and_unmatched_term(
    sums: Array, unmatched: Array | None, fraction: Array | None
) -> tuple[Array, Array | None]:
    """R, and `R − sums` with its own digits. It takes one logarithm, which the CPU computes one number at a time."""
    limit = normaliser_limit(sums.dtype)
    total = jnp.clip(sums if unmatched is None else sums + unmatched, 1 / limit, limit)
    if unmatched is None or fraction is None:
        return total, unmatched

    # x = total / R is between 1 and 1.24. Taylor's quadratic about 1 gives four of its digits, and Newton's step more.
    p = unmatched_power(fraction)
    matched_share = jnp.minimum(sums / total, 1)
    least_share = jnp.finfo(total.dtype).eps / 64  # changes no digit, and keeps higher derivatives in range
    unmatched_share = jnp.clip(unmatched / total, least_share, 1)
    first_belief = power(unmatched_share, p)
    gap = 1 - matched_share - first_belief
    slope = jnp.maximum(matched_share + p * first_belief, 0.5)
    x = 1 + 2 * gap / (slope + jnp.sqrt(slope**2 + 2 * p * (p - 1) * first_belief * gap))
    for _ in range(1 if total.dtype == np.float32 else 2):
        unmatched_belief = first_belief * power_near_one(x, p)
        slope = jnp.maximum(matched_share * x + p * unmatched_belief, 0.5)
        reciprocal = slope / (x * (1 + (p - 1) * unmatched_belief))
        x = 1 / reciprocal
    return total * reciprocal, unmatched_belief * total * reciprocal


def normaliser_limit(dtype: DTypeLike) -> float:
    """Normalisers are held between this and its reciprocal, where no sweep can overflow or divide by zero."""
    return 1e30 if dtype == np.float32 else 1e290


def unmatched_power(fraction: Array | None) -> Array | float:
    """A line stays unmatched with the belief `(unmatched weight / normaliser)^p`, for this p."""
    return 1 if fraction is None else 2 / (1 + fraction)


def unmatched_beliefs(graph: Graph, normaliser: Array, side: int) -> Array:
    share = present(graph.weights.unmatched(side)) / normaliser
    return share if graph.fraction is None else power(share, unmatched_power(graph.fraction))


def damp(old: Array, new: Array, damping: ArrayLike | None) -> Array:
    """The caller's `damping`: a weighted geometric mean of the old and the new terms."""
    if damping is None:
        return new
    limit = normaliser_limit(new.dtype)
    return jnp.minimum(old, limit) ** damping * jnp.minimum(new, limit) ** (1 - damping)
