"""Cheaper plain sweeps for a fraction below 1. Each power is replaced by its tangent at the rows' last beliefs B₀:

    W / (1 − B)^c ≈ G / (1 − s B)        s = c / (1 − (1 − c) B₀)

A line's normaliser likewise becomes an affine function of its sum. The residual is measured only after the rows have
sent exact messages, so the fixed point stays the same.

An exact power has so much arithmetic that XLA spreads it over the CPU's threads. On a small tile, handing the work
over takes longer than doing it.
"""

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.shared.messages import Graph, Incoming, beliefs, normaliser_limit, unmatched_beliefs, unmatched_power
from jaxperm._problem.problem import COLS, ROWS, present
from jaxperm._runtime.loops import count_of, only_if, repeat

LINEARISED_SWEEPS = 7  # between two exact ones. Chosen on `tracking`, `trained` and `normal x3`


def linearised_terms(graph: Graph, rows: Incoming, cols: Incoming, sweeps_on: Array) -> Array:
    """The terms W v that end this sweep. A matrix that `sweeps_on` then takes `LINEARISED_SWEEPS` more."""
    layout, fraction = graph.layout, present(graph.fraction)
    floor, limit = jnp.finfo(fraction.dtype).eps, normaliser_limit(fraction.dtype)
    complements = jnp.maximum(1 - beliefs(graph, rows, ROWS), floor)
    divisors = fraction + (1 - fraction) * complements
    slopes = fraction / divisors  # s
    weights = cols.terms * layout.broadcast(rows.normaliser, ROWS) * complements / divisors  # G

    def send(received: Array, reciprocal_normaliser: Array, side: int) -> Array:
        scale = layout.broadcast(reciprocal_normaliser, side)
        return weights * scale / jnp.maximum(1 - slopes * (received * scale), floor)

    def sweep_on(first: Array) -> Array:
        tangents = _tangent_of_normaliser(graph, rows, ROWS), _tangent_of_normaliser(graph, cols, COLS)

        def sweep(_: Array, terms: Array) -> Array:
            for side, (offset, divisor) in enumerate(tangents):
                terms = send(terms, divisor / jnp.clip(layout.sum(terms, side) + offset, 1 / limit, limit), side)
            return terms

        return jnp.where(sweeps_on, repeat(LINEARISED_SWEEPS, sweep, first, reads=(graph, rows, cols)), first)

    terms = send(cols.terms, 1 / cols.normaliser, COLS)
    return only_if(count_of(sweeps_on) > 0, sweep_on, terms, reads=(graph, rows, cols, sweeps_on))


def _tangent_of_normaliser(graph: Graph, incoming: Incoming, side: int) -> tuple[Array | float, Array | float]:
    """`R ≈ (sum + offset) / divisor`, from `R = sum + R (unmatched / R)^p`."""
    if not graph.weights.has_slack:
        return 0.0, 1.0
    belief, power = unmatched_beliefs(graph, incoming.normaliser, side), unmatched_power(graph.fraction)
    return power * belief * incoming.normaliser, 1 + (power - 1) * belief
