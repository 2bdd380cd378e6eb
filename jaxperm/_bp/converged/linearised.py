"""Cheaper plain sweeps for a fraction below 1. Each power is replaced by its tangent at the rows' last beliefs B₀:

    W / (1 − B)^c ≈ G / (d − c B)        G = W (1 − B₀)^(1 − c)        d = 1 − (1 − c) B₀

A line's normaliser likewise becomes an affine function of its sum. The residual is measured only after the rows have
sent exact messages, so the fixed point stays the same.

An exact power has so much arithmetic that XLA spreads it over the CPU's threads. On a small tile, handing the work
over takes longer than doing it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.shared.messages import Graph, Incoming, beliefs, normaliser_limit, unmatched_beliefs, unmatched_power
from jaxperm._problem.problem import COLS, ROWS, present
from jaxperm._runtime.loops import count_of, only_if, repeat

LINEARISED_SWEEPS = 7  # between two exact ones. Chosen on `tracking`, `trained` and `normal x3`


def linearised_terms(graph: Graph, rows: Incoming, cols: Incoming, sweeps_on: Array) -> Array:
    """The terms W v that end this sweep. A matrix that `sweeps_on` then takes `LINEARISED_SWEEPS` more."""
    layout, limit = graph.layout, normaliser_limit(rows.terms.dtype)
    send = _linearised_sender(graph, rows, cols)

    def sweep_on(first: Array) -> Array:
        tangents = _tangent_of_normaliser(graph, rows, ROWS), _tangent_of_normaliser(graph, cols, COLS)

        def sweep(_: Array, terms: Array) -> Array:
            for side, (offset, slope) in enumerate(tangents):
                normaliser = jnp.clip((layout.sum(terms, side) + offset) * slope, 1 / limit, limit)
                terms = send(terms, normaliser, side)
            return terms

        return jnp.where(sweeps_on, repeat(LINEARISED_SWEEPS, sweep, first, reads=(graph, rows, cols)), first)

    terms = send(cols.terms, cols.normaliser, COLS)
    return only_if(count_of(sweeps_on) > 0, sweep_on, terms, reads=(graph, rows, cols, sweeps_on))


def _linearised_sender(graph: Graph, rows: Incoming, cols: Incoming) -> Callable[[Array, Array, int], Array]:
    """A function from the terms that a side has received, and its normalisers, to the terms that it sends."""
    layout, fraction = graph.layout, present(graph.fraction)
    floor = jnp.finfo(fraction.dtype).eps
    complements = jnp.maximum(1 - beliefs(graph, rows, ROWS), floor)
    intercepts = fraction + (1 - fraction) * complements  # d
    weights = cols.terms * layout.broadcast(rows.normaliser, ROWS) * complements  # G

    def send(received: Array, normaliser: Array, side: int) -> Array:
        normaliser = layout.broadcast(normaliser, side)
        return weights / jnp.maximum(intercepts * normaliser - fraction * received, floor * normaliser)

    return send


def _tangent_of_normaliser(graph: Graph, incoming: Incoming, side: int) -> tuple[Array | float, Array | float]:
    """`R ≈ (sum + offset) * slope`, from `R = sum + R (unmatched / R)^p`."""
    if not graph.weights.has_slack:
        return 0.0, 1.0
    belief, power = unmatched_beliefs(graph, incoming.normaliser, side), unmatched_power(graph.fraction)
    return power * belief * incoming.normaliser, 1 / (1 + (power - 1) * belief)
