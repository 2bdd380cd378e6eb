"""A cheaper first round for dense matrices: rough sweeps, for as long as they are accurate and gain fast.

It is all that a well-mixed matrix needs. Any other goes on to the full rounds, from the totals that it reached here.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._batching.plans import MAX_SIDE_BY_SIDE
from jaxperm._batching.pool import keep_busy
from jaxperm._bethe import energy
from jaxperm._bethe.energy import PENDING, FixedPoint, Settings
from jaxperm._bethe.sweep import Graph, Heard, beliefs, damp, find_total, send, sum_limit
from jaxperm._input.problem import COLS, ROWS, Edges, Problem
from jaxperm._structure.arithmetic import saturated
from jaxperm._structure.layouts import Layout, layout_of, line_max

# A total less one of its terms keeps five of float32's digits while 1 − B is above this.
_LEAST_COMPLEMENT = 0.01
_FRACTIONAL_PEAK = 0.96  # up to this belief `power_as_ratio` keeps as many
# A warm start is limited to messages between e^-30 and e^30, so that the first sweep cannot overflow.
_MAX_LOG_MESSAGE = 30.0
# A matrix stays while its residual falls by this many nats a sweep. A small one would hold up other lanes, so it also
# leaves with a belief above the second number. Chosen on Gaussian similarities of 8 points, and on `normal x3`.
_LEAST_GAIN, _PEAKED = 0.4, 0.85
# From this size on, a mean-field start pays. Chosen on uniform matrices.
_MEAN_FIELD_ENTRIES = 100 * 100


class _State(NamedTuple):
    """The last sweep. A lane that has stopped keeps its terms, so it never depends on its neighbours."""

    terms: Array
    totals: tuple[Array, ...]
    residual: Array
    sweeps: Array
    active: Array


def first_round(wanted: frozenset[str], tile: tuple[Problem, Settings]) -> tuple[FixedPoint, Array]:
    """A tile's fixed points, where they are not pending, and the columns' totals."""
    problem, settings = tile
    layout, lanes, dtype = layout_of(problem), settings.tol.shape, problem.edges.pairs.dtype
    weights, shift = problem.edges, jnp.zeros((layout.shape[ROWS], *lanes), dtype)
    if problem.from_logits:
        weights, shift = _exponentiate(layout, problem.edges)
    # Bad input pushes a total out of range, which spares a pass to look for it.
    if weights.has_slack:
        weights = Edges(weights.pairs, *(jnp.where(line >= 0, line, jnp.inf) for line in weights[1:]))
    graph = Graph(layout, weights, problem.fraction)
    terms = jnp.where(weights.pairs >= 0, _first_terms(graph, settings.init), jnp.inf)
    totals = tuple(jnp.ones((size, *lanes), dtype) for size in layout.shape)
    start = _State(terms, totals, jnp.ones(lanes, dtype), jnp.zeros(lanes, jnp.int32), jnp.ones(lanes, bool))
    fixed = graph, settings._replace(init=None)
    terms, totals, residual, sweeps, _ = keep_busy(_step, lambda state: state.active, fixed, start, has_queue=False)

    rows = Heard(terms, totals[ROWS], None)
    cols = Heard(_answers(graph, rows), totals[COLS], None)
    complements, converged = energy.log_complements(graph, rows), residual <= settings.tol
    is_final = (converged | _is_on_course(settings, residual, sweeps)) & _is_mild(totals, complements)
    value = energy.value(graph, rows, cols, complements, 0, 0)
    point = FixedPoint(
        saturated(value + shift.sum(0)),
        converged,
        sweeps,
        jnp.where(is_final | (settings.max_iter == 0), residual, PENDING),
        beliefs=energy.all_beliefs(graph, rows, cols) if "beliefs" in wanted else None,
        slopes=energy.slopes(graph, rows, cols) if "slopes" in wanted else None,
        messages=energy.messages(graph, cols) if "messages" in wanted else None,
        reduced=(value, shift, jnp.zeros_like(cols.total)) if "reduced" in wanted else None,
    )
    return point, cols.total


def _step(fixed: tuple[Graph, Settings], last: _State) -> _State:
    graph, settings = fixed
    rows = _roughly(graph, last.terms, graph.layout.sum(last.terms, ROWS), ROWS)
    terms = _answers(graph, rows)
    cols = _roughly(graph, terms, graph.layout.sum_remade(terms, COLS, _answers, graph, rows), COLS)
    gaps = graph.layout.sum_remade(_gaps(graph, rows, cols), ROWS, _gaps, graph, rows, cols._replace(terms=None))
    residual, sweeps = gaps.max(0), last.sweeps + last.active
    goes_on = (residual > settings.tol) & (sweeps < settings.max_iter) & _is_on_course(settings, residual, sweeps)
    terms = damp(last.terms, send(graph, cols, COLS, graph.weights.pairs), settings.damping)
    active = last.active & goes_on
    residual = jnp.where(last.active, residual, last.residual)  # the verdict stands, whatever order a GPU sums in
    return _State(jnp.where(active, terms, last.terms), (rows.total, cols.total), residual, sweeps, active)


def _roughly(graph: Graph, terms: Array, sums: Array, side: int) -> Heard:
    """From one sum for each line, which is accurate while no belief is near 1."""
    return Heard(terms, find_total(sums, graph.weights.unmatched(side), graph.fraction), None)


def _answers(graph: Graph, rows: Heard) -> Array:
    return send(graph, rows, ROWS, graph.weights.pairs)


def _gaps(graph: Graph, rows: Heard, cols: Heard) -> Array:
    """Between the two sides' beliefs. A peak counts as 2, which ends the round."""
    peaked = 1 - _LEAST_COMPLEMENT if graph.fraction is None else _FRACTIONAL_PEAK
    cols = cols._replace(terms=_answers(graph, rows)) if cols.terms is None else cols
    own, is_small = beliefs(graph, rows, ROWS), max(graph.layout.shape) <= MAX_SIDE_BY_SIDE
    return jnp.where(own < (_PEAKED if is_small else peaked), jnp.abs(own - beliefs(graph, cols, COLS)), 2)


def _is_on_course(settings: Settings, residual: Array, sweeps: Array) -> Array:
    rate = _LEAST_GAIN * (1 if settings.damping is None else 1 - settings.damping)
    return residual <= 2 * jnp.exp(-rate * sweeps.astype(residual.dtype)) + 100 * jnp.finfo(residual.dtype).eps


def _exponentiate(layout: Layout, logits: Edges) -> tuple[Edges, Array]:
    top = line_max(layout, logits.pairs, logits.rows, ROWS)
    pairs = jnp.exp(logits.pairs - layout.spread(top, ROWS))
    return Edges(pairs, jnp.exp(logits.rows - top), jnp.exp(logits.cols)) if logits.has_slack else Edges(pairs), top


def _first_terms(graph: Graph, init: Array | None) -> Array:
    pairs = graph.weights.pairs
    if init is not None:
        return pairs * jnp.exp(jnp.clip(init, -_MAX_LOG_MESSAGE, _MAX_LOG_MESSAGE))
    if pairs.ndim > 2 or pairs.size < _MEAN_FIELD_ENTRIES:
        return pairs
    # A sweep in which each row sends one message to all. For two matrix-vector products, it saves a full one.
    scale = 1 / _roughly(graph, pairs, graph.layout.sum(pairs, ROWS), ROWS).total
    cols = _roughly(graph, pairs * scale[:, None], graph.layout.weigh(pairs, scale, COLS), COLS)
    return send(graph, cols, COLS, pairs)


def _is_mild(totals: tuple[Array, ...], complements: Array) -> Array:
    """No belief is near 1, no total is at its limit, and no entry that underflowed could have had a belief."""
    by_row, by_col = (jnp.maximum(total, 1 / total) for total in totals)
    limit = sum_limit(complements.dtype)
    return by_row.max(0) < limit / 3 / jnp.where(complements > math.log(_LEAST_COMPLEMENT), by_col, limit).max(0)
