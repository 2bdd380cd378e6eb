"""A cheaper first round for dense matrices: bare sweeps, for as long as they are accurate and gain fast.

It is all that a well-mixed matrix needs. Any other goes on to the full rounds, from the totals that it reached here.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxperm._batching.loops import while_loop
from jaxperm._bethe import energy
from jaxperm._bethe.energy import FixedPoint, Run
from jaxperm._bethe.powers import power_pays
from jaxperm._bethe.sweep import (
    DOMINANT,
    Graph,
    Heard,
    Settings,
    beliefs,
    damp,
    find_total,
    listen_roughly,
    send,
    sum_limit,
)
from jaxperm._input.problem import COLS, ROWS, Edges, Problem
from jaxperm._structure.layouts import Dense
from jaxperm._structure.sums import CACHED_ENTRIES, add_up_unstored, at_least, at_most, largest, stored, weigh, where

# A total less one of its terms keeps five of float32's digits while 1 − B is above this.
_LEAST_COMPLEMENT = 0.01
# A warm start is limited to messages between e^-30 and e^30, so that the first sweep cannot overflow.
_MAX_LOG_MESSAGE = 30.0
# A matrix stays while its residual falls by this many nats a sweep. Where it would hold up other lanes, it also
# leaves with a belief above the second number. Chosen on Gaussian similarities of 8 points, and on `normal x3`.
_LEAST_GAIN, _PEAKED = 0.4, 0.85
# From this size on, a mean-field start pays. Chosen on uniform matrices.
_MEAN_FIELD_ENTRIES = 100 * 100


def first_round(problem: Problem, settings: Settings, wanted: frozenset[str]) -> tuple[FixedPoint, Array, Array]:
    """For a tile: its fixed points, which of them are final, and the columns' totals."""
    layout = Dense(problem.edges.pairs.shape[:2])
    weights, shift = _exponentiate(layout, problem.edges) if problem.from_logits else (problem.edges, 0)
    # Bad input pushes a total out of range, which spares a pass to look for it.
    if weights.has_slack:
        weights = Edges(weights.pairs, *(where(line >= 0, line, jnp.inf) for line in weights[1:]))
    graph = Graph(layout, weights, problem.fraction)
    terms = where(weights.pairs >= 0, _first_terms(graph, settings.init), jnp.inf)

    def on_course(residual: Array, sweeps: Array) -> Array:
        rate = _LEAST_GAIN * (1 if settings.damping is None else 1 - settings.damping)
        return residual <= 2 * jnp.exp(-rate * sweeps.astype(terms.dtype)) + 100 * jnp.finfo(terms.dtype).eps

    def step(state: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        """A lane that has stopped keeps its messages, so it never depends on its neighbours."""
        last, sweeps, active = state
        (rows, cols, residual), sweeps = _sweep(graph, last.rows.terms), sweeps + active
        active &= (residual > settings.tol) & (sweeps < settings.max_iter) & on_course(residual, sweeps)
        terms = where(active, damp(rows.terms, send(graph, cols, COLS, weights.pairs), settings.damping), rows.terms)
        return Run(rows._replace(terms=terms), cols._replace(terms=None), residual), sweeps, active

    lanes = terms.shape[2:]
    start = energy.blank_run(graph, terms, sharp=False), jnp.zeros(lanes, jnp.int32), jnp.ones(lanes, bool)
    run, sweeps, _ = while_loop(lambda state: state[2], step, start, reads=(problem, settings))

    complements, converged = energy.log_complements(graph, run.rows), run.residual <= settings.tol
    point = FixedPoint(
        energy.value(graph, run, complements, shift, 0),
        converged,
        sweeps,
        run.residual,
        beliefs=energy.all_beliefs(graph, run) if "beliefs" in wanted else None,
        slopes=energy.slopes(graph, run) if "slopes" in wanted else None,
        messages=energy.messages(graph, run) if "messages" in wanted else None,
    )
    return point, (converged | on_course(run.residual, sweeps)) & _is_mild(run, complements), run.cols.total


def _exponentiate(layout: Dense, logits: Edges) -> tuple[Edges, Array]:
    top = layout.max(logits.pairs, ROWS)
    if logits.has_slack:
        top = jnp.maximum(top, logits.rows)
    top = where(top == -jnp.inf, 0, top)
    pairs = jnp.exp(logits.pairs - layout.spread(top, ROWS))
    return Edges(pairs, jnp.exp(logits.rows - top), jnp.exp(logits.cols)) if logits.has_slack else Edges(pairs), top


def _first_terms(graph: Graph, init: Array | None) -> Array:
    pairs, rows, cols = graph.weights
    if init is not None:
        return pairs * jnp.exp(jnp.clip(init, -_MAX_LOG_MESSAGE, _MAX_LOG_MESSAGE))
    if pairs.ndim > 2 or pairs.size < _MEAN_FIELD_ENTRIES:
        return pairs
    # A sweep in which each row sends one message to all. For two matrix-vector products, it saves a full one.
    row_scale = 1 / find_total(graph.layout.sum(pairs, ROWS), rows, graph.fraction)
    col_total = stored(find_total(weigh(pairs, row_scale, 0), cols, graph.fraction))
    return send(graph, Heard(pairs * row_scale[:, None], col_total, None), COLS, pairs)


def _sweep(graph: Graph, row_terms: Array) -> Run:
    rows, pairs = listen_roughly(graph, row_terms, ROWS), graph.weights.pairs
    peaked = _PEAKED if pairs.ndim > 2 else 1 - _LEAST_COMPLEMENT
    if graph.fraction is not None and power_pays(pairs):
        peaked = DOMINANT  # as far as `complement_power` is accurate

    def disagreement(rows: Heard, cols: Heard) -> Array:
        """A peaked belief counts as a wide gap, which ends the round."""
        by_row = beliefs(graph, rows, ROWS)
        return where(by_row < peaked, jnp.abs(at_most(by_row, 2) - beliefs(graph, cols, COLS)), 2)

    if pairs.ndim > 2 or pairs.size <= CACHED_ENTRIES or graph.fraction is not None:
        cols = listen_roughly(graph, send(graph, rows, ROWS, pairs), COLS)
        return Run(rows, cols, largest(graph.layout.sum(disagreement(rows, cols), ROWS, fused=True)))

    # Computing the columns' terms three times costs less than one trip to main memory.
    def col_terms(terms: Array, total: Array, pairs: Array) -> Array:
        return send(graph, Heard(terms, total[:, 0], None), ROWS, pairs)

    def gap(terms: Array, total: Array, pairs: Array, col_total: Array) -> Array:
        return disagreement(Heard(terms, total[:, 0], None), Heard(col_terms(terms, total, pairs), col_total[0], None))

    operands = (row_terms, rows.total[:, None], pairs)
    total = stored(find_total(add_up_unstored(col_terms, operands, 0), graph.weights.cols, None))
    by_row = add_up_unstored(gap, (*operands, total[None]), 1)
    return Run(rows, Heard(col_terms(*operands), total, None), largest(by_row))


def _is_mild(run: Run, complements: Array) -> Array:
    """No belief is near 1, no total is at its limit, and no entry that underflowed could have had a belief."""
    by_row, by_col = (at_least(heard.total, 1 / heard.total) for heard in (run.rows, run.cols))
    limit = sum_limit(complements.dtype)
    by_col = where(complements > math.log(_LEAST_COMPLEMENT), by_col, limit)
    return largest(by_row) < limit / 3 / largest(by_col)
