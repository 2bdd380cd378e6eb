"""Cheaper plain sweeps for a fraction below 1. Each power is replaced by its tangent at the rows' last beliefs B₀:

    W / (1 − B)^c ≈ G / (d − c B)        G = W (1 − B₀)^(1 − c)        d = 1 − (1 − c) B₀

A line's normaliser likewise becomes an affine function of its sum. The residual is measured only after the rows have
sent exact messages, so the fixed point stays the same.

Where lines may stay unmatched, the slowest change is in the overall size of each line's messages. That size is
over-relaxed, as Thibault and others do for Sinkhorn's scaling (arXiv:1711.01851).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.shared.messages import Graph, Incoming, beliefs, normaliser_limit, unmatched_beliefs, unmatched_power
from jaxperm._problem.problem import COLS, ROWS, present
from jaxperm._runtime.loops import any_of, only_if, repeat, select_active

# These were chosen on `tracking`, `trained` and `normal x3`.
LINEARISED_SWEEPS = 5  # between two exact ones
_OVER_RELAXATION = 0.2  # a divisor moves further than its normaliser by this share of the step


class _Tangent(NamedTuple):
    """Of the power, for each pair."""

    weights: Array  # G
    intercepts: Array  # d


class _State(NamedTuple):
    terms: Array
    divisors: tuple[Array, ...]  # of the rows' and the columns' last messages: their normalisers, over-relaxed


def linearised_terms(graph: Graph, rows: Incoming, cols: Incoming, sweeps_on: Array) -> Array:
    """The terms W v that end this sweep. A matrix that `sweeps_on` then takes `LINEARISED_SWEEPS` more."""
    tangent = _tangent_of_power(graph, rows, cols)
    terms = _send(graph, tangent, cols, COLS)

    reads = graph, rows, cols, sweeps_on
    sweep_on = functools.partial(_sweep_on, graph, tangent, rows, cols)
    return only_if(any_of(sweeps_on), lambda x: select_active(sweeps_on, sweep_on(x), x), terms, reads=reads)


def _sweep_on(graph: Graph, tangent: _Tangent, rows: Incoming, cols: Incoming, terms: Array) -> Array:
    limit = normaliser_limit(terms.dtype)
    affine = _tangent_of_normaliser(graph, rows, ROWS), _tangent_of_normaliser(graph, cols, COLS)

    def sweep(_: Array, last: _State) -> _State:
        terms, divisors = last.terms, list(last.divisors)
        for side, (offset, slope) in enumerate(affine):
            normaliser = jnp.clip((graph.layout.sum(terms, side) + offset) * slope, 1 / limit, limit)
            factor = None
            if graph.weights.has_slack:
                divisors[side] = _over_relaxed(normaliser, divisors[side], present(graph.weights.unmatched(side)))
                factor = normaliser / divisors[side]
            terms = _send(graph, tangent, Incoming(terms, normaliser, None), side, factor)
        return _State(terms, tuple(divisors))

    first = _State(terms, (rows.normaliser, cols.normaliser))
    return repeat(LINEARISED_SWEEPS, sweep, first, reads=(graph, rows, cols)).terms


def _over_relaxed(normaliser: Array, last_divisor: Array, unmatched: Array) -> Array:
    """A line that must be matched is left alone: over-relaxation would make its messages oscillate."""
    share = jnp.where(unmatched > 0, _OVER_RELAXATION, jnp.zeros_like(unmatched))
    return jnp.maximum(normaliser + share * (normaliser - last_divisor), normaliser / 2)


def _send(graph: Graph, tangent: _Tangent, incoming: Incoming, side: int, factor: Array | None = None) -> Array:
    """The terms that a side sends, times a factor for each of its lines."""
    normaliser = graph.layout.broadcast(incoming.normaliser, side)
    numerator = tangent.weights if factor is None else tangent.weights * graph.layout.broadcast(factor, side)
    denominator = tangent.intercepts * normaliser - present(graph.fraction) * incoming.terms
    floor = jnp.finfo(normaliser.dtype).eps * normaliser
    return numerator / jnp.where(denominator > floor, denominator, floor)  # a maximum would also test for NaN


def _tangent_of_power(graph: Graph, rows: Incoming, cols: Incoming) -> _Tangent:
    fraction = present(graph.fraction)
    complements = jnp.maximum(1 - beliefs(graph, rows, ROWS), jnp.finfo(fraction.dtype).eps)
    weights = cols.terms * graph.layout.broadcast(rows.normaliser, ROWS) * complements
    return _Tangent(weights, intercepts=fraction + (1 - fraction) * complements)


def _tangent_of_normaliser(graph: Graph, incoming: Incoming, side: int) -> tuple[Array | float, Array | float]:
    """`R ≈ (sum + offset) * slope`, from `R = sum + R (unmatched / R)^p`."""
    if not graph.weights.has_slack:
        return 0.0, 1.0
    belief, power = unmatched_beliefs(graph, incoming.normaliser, side), unmatched_power(graph.fraction)
    return power * belief * incoming.normaliser, 1 / (1 + (power - 1) * belief)
