"""The fast path: plain sweeps on the weights, while they are accurate and gain fast.

It has no preconditioning, no absorption and no acceleration, and is all that a well-mixed matrix needs. Any other is
left `PENDING`, and `solver.py` goes on from the normalisers that it reached here.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.converged import free_energy, residuals, stopping
from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.linearised import LINEARISED_SWEEPS, linearised_terms
from jaxperm._bp.converged.outputs import FixedPoint, Outputs, ShiftedValue
from jaxperm._bp.shared.messages import (
    Graph,
    Incoming,
    beliefs,
    damp,
    normalise_plainly,
    normaliser_limit,
    weighted_messages,
)
from jaxperm._problem.arithmetic import rounded, saturated
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.layouts import Dense, layout_of, line_max
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem
from jaxperm._problem.status import CONVERGED, ITERATING, PENDING
from jaxperm._runtime.continuous_batching import iterate_while_busy
from jaxperm._runtime.loops import update_where
from jaxperm._runtime.platforms import MAX_SIDE_BY_SIDE, WIDE_ENTRIES
from jaxperm._runtime.reductions import reduce_together
from jaxperm._runtime.trees import map_arrays

# A normaliser less one of its terms keeps five of float32's digits while 1 − B is above this.
_LEAST_COMPLEMENT = 0.01
_MAX_FRACTIONAL_BELIEF = 0.96  # up to this `power_as_ratio` keeps as many
# These two were chosen on Gaussian similarities of 8 points, and on `normal x3`.
_LEAST_GAIN = 0.4  # a matrix stays while its residual falls by this many nats a sweep
_MAX_SMALL_BELIEF = 0.85  # a small matrix leaves sooner, since it would hold up those beside it
_WELL_MIXED_RESIDUAL = 0.3  # after one sweep. A matrix below it needs only a few more
# A warm start is limited to messages between e^-30 and e^30, so that the first sweep cannot overflow.
_MAX_LOG_MESSAGE = 30.0
# From this size on, a mean-field start pays. Chosen on uniform matrices.
_MEAN_FIELD_ENTRIES = 100 * 100


class _State(NamedTuple):
    """The last sweep. A matrix that has stopped keeps its terms, so it never depends on its neighbours."""

    terms: Array  # (n, m, batch) W v
    row_normaliser: Array  # (n, batch)
    col_normaliser: Array  # (m, batch)
    residual: Array  # (batch,)
    sweeps: Array  # (batch,)
    status: Array  # (batch,)


def applies_to(problem: Problem) -> bool:
    """To every dense matrix, and to most edge lists."""
    if problem.pattern is None:
        return True
    has_room = problem.shape[COLS] <= problem.pair_shape[0]  # the whole stack keeps its columns' normalisers
    can_prove_a_matching = stopping.conclusive_residual(problem.shape) > _rounding(problem.edges.pairs)
    return has_room and can_prove_a_matching


def _rounding(like: Array) -> float:
    """Of a residual."""
    return 100 * float(jnp.finfo(like.dtype).eps)


def try_plain_sweeps(outputs: Outputs, tile: tuple[Problem, Config]) -> tuple[FixedPoint, Array]:
    """The fixed points of a tile with the batch last, where they are not pending; and the columns' normalisers."""
    problem, config = tile
    graph, row_shift = _as_graph(problem)
    first = _initialise(graph, config.init)
    is_suitable = _has_few_copies(graph) & (config.temperature is None or config.temperature == 1)
    first = first._replace(status=jnp.where(is_suitable, first.status, PENDING))
    constants = graph, dataclasses.replace(config, init=None)
    last = iterate_while_busy(_step, lambda state: state.status == ITERATING, constants, first, has_queue=False)
    return _read_out(graph, last, row_shift, outputs), jnp.where(is_suitable, last.col_normaliser, jnp.inf)


def _has_few_copies(graph: Graph) -> Array | bool:
    """Copies that mostly stay unmatched would multiply the rounding of the plain value."""
    counts = graph.layout.counts
    return True if counts is None else counts.sum(0) <= 2 * sum(graph.layout.shape)


def _as_graph(problem: Problem) -> tuple[Graph, Array]:
    """Logits become weights after each row's maximum, which is the second result, is subtracted."""
    layout, weights = layout_of(problem), problem.edges
    row_shift = jnp.zeros_like(weights.pairs, shape=(layout.shape[ROWS], *layout.batch_shape(weights.pairs)))
    if problem.from_logits:
        logits = map_arrays(rounded, problem.edges)
        row_shift = line_max(layout, logits.pairs, logits.unmatched_rows, ROWS)
        weights = Edges(jnp.exp(logits.pairs - layout.broadcast(row_shift, ROWS)))
        if logits.has_slack:
            weights = Edges(weights.pairs, jnp.exp(logits.rows - row_shift), jnp.exp(logits.cols))
    if weights.has_slack:
        weights = Edges(weights.pairs, _inf_if_bad(weights.rows, weights.rows), _inf_if_bad(weights.cols, weights.cols))
    return Graph(layout, weights, problem.fraction), row_shift


def _inf_if_bad(weights: Array, values: Array) -> Array:
    """A negative or NaN weight then pushes a normaliser out of range, which spares a pass to look for it."""
    return jnp.where(weights >= 0, values, jnp.inf)


def _initialise(graph: Graph, init: AnyArray | None) -> _State:
    weights = graph.weights.pairs
    (n, m), batch = graph.layout.shape, graph.layout.batch_shape(weights)
    is_one_large = isinstance(graph.layout, Dense) and not batch and weights.size >= _MEAN_FIELD_ENTRIES
    terms = weights
    if init is not None:
        terms = weights * jnp.exp(jnp.clip(init, -_MAX_LOG_MESSAGE, _MAX_LOG_MESSAGE))
    elif _has_mostly_spare_rows(graph) or is_one_large:
        terms = _mean_field_terms(graph)
    return _State(
        terms=_inf_if_bad(weights, terms),
        row_normaliser=jnp.ones((n, *batch), weights.dtype),
        col_normaliser=jnp.ones((m, *batch), weights.dtype),
        residual=jnp.ones(batch, weights.dtype),
        sweeps=jnp.zeros(batch, jnp.int32),
        status=jnp.full(batch, ITERATING, jnp.int32),
    )


def _has_mostly_spare_rows(graph: Graph) -> bool:
    n, m = graph.layout.shape
    return n >= 2 * m and graph.layout.counts is None


def _mean_field_terms(graph: Graph) -> Array:
    """A sweep in which each row sends one message to all columns. For two matrix-vector products, it saves a full one.

    Most rows of a tall matrix stay unmatched, so they send the message of such a row. Otherwise each would first claim
    a column with a belief near 1, which ends the fast path.
    """
    weights, layout = graph.weights.pairs, graph.layout
    normaliser = normalise_plainly(graph, weights, ROWS).normaliser
    if _has_mostly_spare_rows(graph):
        normaliser = jnp.where(graph.weights.rows > 1 / normaliser_limit(weights.dtype), graph.weights.rows, normaliser)
    messages = 1 / normaliser
    sums = layout.matvec(weights, messages, COLS)
    cols = normalise_plainly(graph, weights * layout.broadcast(messages, ROWS), COLS, sums)
    return weighted_messages(graph, cols, COLS)


def _step(constants: tuple[Graph, Config], last: _State) -> _State:
    graph, config = constants
    rows = normalise_plainly(graph, last.terms, ROWS)
    col_terms = _col_terms(graph, rows)
    col_sums = graph.layout.sum_fused(col_terms, COLS, _col_terms, (graph, rows))
    cols = normalise_plainly(graph, col_terms, COLS, col_sums)

    gaps = _belief_gaps(graph, rows, cols)
    gaps_by_row = graph.layout.sum_fused(gaps, ROWS, _belief_gaps_anew, (graph, rows, cols.normaliser))
    is_active = last.status == ITERATING  # for the others the verdict stands, whatever order a GPU sums in
    residual = jnp.where(is_active, residuals.over_rows(gaps_by_row), last.residual)
    sweeps = last.sweeps + is_active

    status = stopping.status_after(stopping.SweepState(graph, rows, cols, residual, sweeps), config)
    # A matrix that runs out of sweeps while on course would fare no better in the solver.
    status = jnp.where((status == CONVERGED) | _is_on_course(graph, residual, sweeps, config), status, PENDING)
    status = jnp.where(is_active, status, last.status)
    goes_on = status == ITERATING
    if graph.fraction is not None and config.damping is None and col_terms.size <= WIDE_ENTRIES:
        sweeps_on = goes_on & _is_far(residual, sweeps, config)
        terms = update_where(
            goes_on, lambda _: linearised_terms(graph, rows, cols, sweeps_on), last.terms, reads=(constants, last)
        )
        sweeps = jnp.where(sweeps_on, sweeps + LINEARISED_SWEEPS, sweeps)
    else:
        terms = damp(last.terms, weighted_messages(graph, cols, COLS), config.damping)
        terms = jnp.where(goes_on, terms, last.terms)
    return _State(terms, rows.normaliser, cols.normaliser, residual, sweeps, status)


def _col_terms(graph: Graph, rows: Incoming) -> Array:
    return weighted_messages(graph, rows, ROWS)


def _belief_gaps_anew(graph: Graph, rows: Incoming, col_normaliser: Array) -> Array:
    """Without reading the columns' terms, so that one large matrix need not store them."""
    cols = Incoming(_col_terms(graph, rows), col_normaliser, None)
    return _belief_gaps(graph, rows, cols)


def _belief_gaps(graph: Graph, rows: Incoming, cols: Incoming) -> Array:
    """The terms of the residual. A belief too large for plain sweeps counts in full, which ends the fast path."""
    if max(graph.layout.shape) <= MAX_SIDE_BY_SIDE:
        max_belief = _MAX_SMALL_BELIEF
    else:
        max_belief = 1 - _LEAST_COMPLEMENT if graph.fraction is None else _MAX_FRACTIONAL_BELIEF
    is_small = beliefs(graph, rows, ROWS) < max_belief
    return jnp.where(is_small, residuals.belief_gaps(graph, rows, cols), residuals.MAX_RESIDUAL)


def _is_on_course(graph: Graph, residual: Array, sweeps: Array, config: Config) -> Array:
    """A residual may stand still at its rounding, unless that is too large to prove that a matching exists."""
    rate = _LEAST_GAIN * (1 if config.damping is None else 1 - config.damping)
    floor = min(_rounding(residual), stopping.conclusive_residual(graph.layout.shape))
    return residual <= residuals.MAX_RESIDUAL * jnp.exp(-rate * sweeps.astype(residual.dtype)) + floor


def _is_far(residual: Array, sweeps: Array, config: Config) -> Array:
    """Whether to take linearised sweeps. Two more sweeps at the rate so far would not reach `tol`.

    The first sweep does not show the rate yet, but its residual shows whether the matrix is well mixed.
    """
    rate = (residual / residuals.MAX_RESIDUAL) ** (1 / sweeps.astype(residual.dtype))
    has_room = sweeps < config.max_iter - LINEARISED_SWEEPS
    return (residual * rate**2 > config.tol) & has_room & ((sweeps > 1) | (residual > _WELL_MIXED_RESIDUAL))


def _read_out(graph: Graph, last: _State, row_shift: Array, outputs: Outputs) -> FixedPoint:
    rows = Incoming(last.terms, last.row_normaliser, None)
    cols = Incoming(_col_terms(graph, rows), last.col_normaliser, None)
    log_complements = graph.layout.sum_log_complements(beliefs(graph, rows, ROWS))
    value = free_energy.plain_value(graph, rows, cols, log_complements)

    shifted_value = ShiftedValue(value, row_shift, jnp.zeros_like(cols.normaliser))
    return FixedPoint(
        value=saturated(value + row_shift.sum(0)),
        status=jnp.where(_is_accurate(last, log_complements), last.status, PENDING),
        iterations=last.sweeps,
        residual=last.residual,
        beliefs=free_energy.all_beliefs(graph, rows, cols) if outputs.beliefs else None,
        weight_gradient=free_energy.weight_gradient(graph, rows, cols) if outputs.weight_gradient else None,
        messages=free_energy.log_messages(graph, cols) if outputs.messages else None,
        shifted_value=shifted_value if outputs.shifted_value else None,
    )


def _is_accurate(last: _State, log_complements: Array) -> Array:
    """No belief is near 1, no normaliser is at its limit, and no weight that underflowed could have had a belief."""
    limit = normaliser_limit(log_complements.dtype)
    col_normaliser = jnp.where(log_complements > math.log(_LEAST_COMPLEMENT), last.col_normaliser, limit)
    return _largest_ratio(last.row_normaliser) < limit / 3 / _largest_ratio(col_normaliser)


def _largest_ratio(normalisers: Array) -> Array:
    """`(batch,)` between any of them and 1, either way round."""

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.max(a[1], b[1])

    least, most = reduce_together(merge, (normalisers, normalisers), (jnp.inf, 0), [0])
    return jnp.maximum(most, 1 / least)
