"""The start of the fixed sweeps: one step of Sinkhorn's scaling, which removes any constant along a line.

Each function takes a tile from `as_logits`, with the batch last.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.fixed.translation import LogOdds, find_translation
from jaxperm._bp.shared.log_messages import normalise
from jaxperm._problem.arithmetic import Split, finite_or_zero, saturated, subtract_huge
from jaxperm._problem.layouts import Layout, layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, present
from jaxperm._runtime.trees import map_arrays

Shifts = tuple[Array, Array]  # (n, batch) and (m, batch): what each line, with all its copies, took from the value


def after_sinkhorn_step(given: Problem) -> tuple[Problem, Shifts]:
    """The logits less each row's log-sum-exp and then each column's."""
    layout, logits = layout_of(given), given.edges
    if logits.has_slack:
        scaled, shifts = _scaled_with_slack(layout, logits, given.is_tall)
        return given.with_edges(scaled), shifts
    plain = dataclasses.replace(given, fraction=None)
    rows = jnp.minimum(normalise(plain, 0.0, ROWS).normaliser, jnp.finfo(logits.pairs.dtype).max / 2)
    cols = normalise(plain, -layout.broadcast(rows, ROWS), COLS).normaliser
    pairs = subtract_huge(logits.pairs, layout.broadcast(rows, ROWS), layout.broadcast(cols, COLS))
    return given.with_edges(Edges(pairs)), (rows, cols)


def _scaled_with_slack(layout: Layout, logits: Edges, is_tall: Array | None) -> tuple[Edges, Shifts]:
    """The smaller side is normalised first, and the other after the translation of `translation.py`.

    That can bring back a line that is filled with -1e9, so each shift keeps its coarse part apart.
    """
    n, m = layout.shape
    goes_first: list[Array | bool] = [n <= m, n > m] if is_tall is None else [~is_tall, is_tall]
    zero = jnp.zeros_like(logits.pairs, shape=())

    def only(is_wanted: Array | bool, shift: Split) -> Split:
        return map_arrays(lambda x: jnp.where(is_wanted, x, 0), shift)

    def sums_after(side: int, sums: Split) -> Split:
        """The other side's, once this side is normalised where it goes first."""
        shift = _normaliser(sums, present(logits.unmatched(side)), Split(zero, zero))
        return _log_sums(layout, logits.pairs, 1 - side, only(goes_first[side], shift))

    if goes_first[ROWS] is True:
        row_sums = _log_sums(layout, logits.pairs, ROWS, None)
    else:
        col_sums = _log_sums(layout, logits.pairs, COLS, None)
        row_sums = sums_after(COLS, col_sums)
    if goes_first[COLS] is not True:
        col_sums = sums_after(ROWS, row_sums)

    has_pair = [row_sums.coarse > -jnp.inf, col_sums.coarse > -jnp.inf]
    odds = LogOdds(  # a row without a pair counts as unmatched, whatever its logit
        logit=jnp.concatenate([jnp.where(has_pair[ROWS], logits.rows, 0), col_sums.coarse]),
        rival=jnp.concatenate([row_sums.coarse, logits.cols]),
        rest=jnp.concatenate([-row_sums.fine, col_sums.fine]),
    )
    counts = layout.counts
    copies = None if counts is None else jnp.concatenate([jnp.ones_like(logits.rows), counts.astype(zero.dtype)])
    translation = find_translation(odds, copies, n)
    of_rows = only(has_pair[ROWS], translation)
    of_cols = only(has_pair[COLS], map_arrays(jnp.negative, translation))
    rows = _normaliser(row_sums, logits.rows, only(goes_first[COLS], of_rows))
    cols = _normaliser(col_sums, logits.cols, only(goes_first[ROWS], of_cols))
    scaled = Edges(
        _less(logits.pairs, _on_pairs(layout, rows, ROWS), _on_pairs(layout, cols, COLS)),
        _less(logits.rows, rows, of_rows),
        _less(logits.cols, cols, of_cols),
    )

    row_shifts = (rows.coarse + of_rows.coarse) + (rows.fine + of_rows.fine)
    col_shifts = (cols.coarse + of_cols.coarse) + (cols.fine + of_cols.fine)
    if layout.counts is not None:  # most copies of an ample column stay unmatched, and would multiply that rounding
        is_ample = (layout.counts > 2 * layout.shape[ROWS]) & (logits.cols > -jnp.inf)
        col_shifts = jnp.where(is_ample, finite_or_zero(logits.cols) - finite_or_zero(scaled.cols), col_shifts)
    return scaled, (row_shifts, layout.all_lines(col_shifts, COLS))


def _log_sums(layout: Layout, pairs: Array, side: int, other: Split | None) -> Split:
    """Each line's log-sum-exp of its pairs, less the other side's shifts. Without a pair its coarse part is -inf."""
    if other is None:
        largest = layout.max(lax.stop_gradient(pairs), side)
        terms = pairs - layout.broadcast(finite_or_zero(largest), side)
        return Split(largest, _log_sum_exp(layout, terms, side))

    other = _on_pairs(layout, other, 1 - side)
    half = layout.max(lax.stop_gradient(pairs) / 2 - other.coarse / 2, side)  # the whole could overflow
    largest = jnp.where(half > -jnp.inf, saturated(2 * half), -jnp.inf)
    terms = subtract_huge(pairs, other.coarse, layout.broadcast(finite_or_zero(largest), side)) - other.fine
    rounding = finite_or_zero(layout.max(lax.stop_gradient(terms), side))  # what `largest` lost beside a huge logit
    return Split(largest, rounding + _log_sum_exp(layout, terms - layout.broadcast(rounding, side), side))


def _log_sum_exp(layout: Layout, terms: Array, side: int) -> Array:
    """For terms whose largest is 0. It is 0 for a line without any."""
    sums = layout.sum(jnp.exp(terms), side)
    return jnp.log(jnp.where(sums > 0, sums, 1))


def _normaliser(sums: Split, unmatched: Array, translation: Split) -> Split:
    """`logaddexp(sums, unmatched − translation)`, and 0 for a line without any choice."""
    translated = lax.stop_gradient(unmatched) - translation.coarse
    coarse = finite_or_zero(jnp.maximum(sums.coarse, translated))
    by_pairs = sums.coarse - coarse + sums.fine
    by_staying_out = subtract_huge(unmatched, coarse, translation.coarse) - translation.fine
    has_choice = jnp.maximum(by_pairs, by_staying_out) > -jnp.inf
    return Split(coarse, jnp.logaddexp(jnp.where(has_choice, by_pairs, 0), by_staying_out))


def _on_pairs(layout: Layout, shift: Split, side: int) -> Split:
    return map_arrays(lambda x: layout.broadcast(x, side), shift)


def _less(logits: Array, first: Split, second: Split) -> Array:
    return subtract_huge(logits, first.coarse, second.coarse) - (first.fine + second.fine)
