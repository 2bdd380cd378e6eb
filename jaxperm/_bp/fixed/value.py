"""The value after a fixed number of sweeps: the dual form of `free_energy.py`, at the last messages.

Its gradient is defined as the beliefs, which is what the envelope theorem gives at the optimum. So a backward pass has
no sweeps. Higher derivatives are those of the beliefs, through the sweeps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.fixed.beliefs import beliefs_after, sweeper
from jaxperm._bp.fixed.sinkhorn_step import after_sinkhorn_step
from jaxperm._bp.fixed.temperature import Divided, as_logits, times_temperature
from jaxperm._bp.shared.entropy import change_of_value, complement_entropies
from jaxperm._bp.shared.log_messages import Received, send_without_derivative
from jaxperm._bp.shared.messages import unmatched_power
from jaxperm._problem.arithmetic import HEADROOM, finite_or_zero, saturated
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.batching import with_vmap_as_stack
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.differentiable_tiles import in_differentiable_tiles
from jaxperm._runtime.loops import repeat, varying_like
from jaxperm._runtime.reductions import reduce_together
from jaxperm._runtime.trees import map_arrays

_Inputs = tuple[Problem, Array | None]  # logits; or gains, and each matrix's temperature


class Values(NamedTuple):
    value: Array  # (...,) times the temperature, if there is one
    scaled_logits: Edges  # less a constant along each line. These two have no use with a temperature
    scaled_value: Array  # (...,) of those


_Result = tuple[Values, Edges]  # with the beliefs


@functools.partial(compiled, static_argnums=0)
def _solve(num_sweeps: int, problem: Problem, temperature: Array | None) -> _Result:
    """JAX never differentiates this, so an axis of `vmap` can join the stack."""
    solve_stack = functools.partial(_solve_stack, num_sweeps)
    return with_vmap_as_stack(solve_stack, lambda inputs: _solve(num_sweeps, *inputs), (problem, temperature))


@functools.partial(compiled, static_argnums=0)
def _solve_stack(num_sweeps: int, inputs: _Inputs) -> _Result:
    def run(tile: _Inputs) -> _Result:
        divided = as_logits(*tile)
        values, beliefs = _tile_values(divided, num_sweeps)
        return values._replace(value=times_temperature(tile[0], divided, values.value, beliefs)), beliefs

    return in_differentiable_tiles(run, inputs, len(inputs[0].batch_shape), inputs[0].footprint)


def _solve_jvp(num_sweeps: int, primals: _Inputs, tangents: _Inputs) -> tuple[_Result, _Result]:
    values, beliefs = values_and_beliefs_after(num_sweeps, *primals)
    directions = dense_tangent(tangents, primals)
    _, change = jax.jvp(lambda x, t: beliefs_after(x, num_sweeps, temperature=t), primals, directions)
    change = map_arrays(lambda x: jnp.where(per_matrix(values.value == -jnp.inf, x), 0, x), change)
    return (values, beliefs), (_change_of_values(primals[0], beliefs, tangents[0]), change)


def _values_alone_jvp(num_sweeps: int, primals: _Inputs, tangents: _Inputs) -> tuple[Values, Values]:
    """A rule of its own, so that a first derivative does not even trace that of the beliefs."""
    values, beliefs = values_and_beliefs_after(num_sweeps, *primals)
    return values, _change_of_values(primals[0], beliefs, tangents[0])


def _change_of_values(problem: Problem, beliefs: Edges, d_problem: Problem) -> Values:
    """With a temperature, `soft_minimum.py` replaces these."""
    change = change_of_value(problem, beliefs, d_problem)
    return Values(change, varying_like(dense_tangent(d_problem.edges, problem.edges), beliefs), change)


values_and_beliefs_after = with_custom_jvp(_solve, _solve_jvp)
values_after = with_custom_jvp(lambda num_sweeps, *inputs: _solve(num_sweeps, *inputs)[0], _values_alone_jvp)


class _Sweep(NamedTuple):
    messages: Array  # (n, m, batch) log v
    rows: Received
    cols: Received
    unmatched_cols_before: Array | None  # (m, batch) `cols.unmatched` of the sweep before


def _tile_values(divided: Divided, num_sweeps: int) -> tuple[Values, Edges]:
    """After the sweeps, one more gives the beliefs and both normalisers. In the loop it adds nothing to compile."""
    given = divided.logits
    tile, shifts = after_sinkhorn_step(given)
    sweep = sweeper(send_without_derivative, tile, divided, num_sweeps)

    def step(index: Array, last: _Sweep) -> _Sweep:
        return _Sweep(*sweep(index, last.messages), last.cols.unmatched)

    messages, rows, cols = jax.eval_shape(sweep, jnp.int32(0), tile.edges.pairs)
    shapes = _Sweep(messages, rows, cols, cols.unmatched)
    last = repeat(num_sweeps + 1, step, jax.tree.map(jnp.zeros_like, shapes), reads=tile)
    unmatched = map_arrays(jnp.exp, (last.rows.unmatched, last.unmatched_cols_before))
    beliefs = Edges(last.rows.beliefs(layout_of(tile), ROWS), *unmatched)
    scaled_value = _dual_value(tile, last.rows, last.cols)
    value = saturated((HEADROOM * jnp.concatenate([*shifts, scaled_value[None]])).sum(0) / HEADROOM)

    exists, is_valid = _check_lines(given)
    zero_or_nan = nan_unless(is_valid, value.dtype)
    value, scaled_value = (jnp.where(exists, x, -jnp.inf) + zero_or_nan for x in (value, scaled_value))
    return Values(value, tile.edges, scaled_value), map_arrays(lambda x: jnp.where(exists, x, 0) + zero_or_nan, beliefs)


class _Tally(NamedTuple):
    """`(batch,)` numbers of one side's lines."""

    stuck: Array  # that have no choice
    invalid: Array
    required: Array  # that need a partner
    available: Array  # that can be one


def _check_lines(tile: Problem) -> tuple[Array, Array]:
    """`(batch,)` whether a matching may exist, and whether all entries are valid. It takes no loop.

    No matching exists if a line has no choice, or if more lines need a partner than the other side has to offer.
    """
    layout, logits = layout_of(tile), tile.edges

    def tally(side: int) -> _Tally:
        best_pair, unmatched = layout.max(logits.pairs, side), logits.unmatched(side)
        is_required = jnp.ones_like(best_pair, bool) if unmatched is None else unmatched == -jnp.inf
        best = best_pair if unmatched is None else jnp.maximum(best_pair, unmatched)
        flags = _Tally(best == -jnp.inf, best == jnp.inf, is_required, best_pair > -jnp.inf)
        counts = map_arrays(lambda x: layout.all_lines(x.astype(jnp.int32), side), flags)
        return reduce_together(functools.partial(map_arrays, lax.add), counts, jax.tree.map(lambda _: 0, flags), [0])

    rows, cols = tally(ROWS), tally(COLS)
    has_enough = (rows.required <= cols.available) & (cols.required <= rows.available)
    return has_enough & (rows.stuck == 0) & (cols.stuck == 0), (rows.invalid == 0) & (cols.invalid == 0)


def _dual_value(tile: Problem, rows: Received, cols: Received) -> Array:
    """As it stands the form would cancel, since a certain pair's are huge.

    So each normaliser is written as a mean over its line's beliefs: B for the rows, and B' for the columns.

        Σ B' (logit − log B') + (B' − B) log u + c (1 − B) log(1 − B),    and s log R or s' log C for each line
    """
    layout, logits = layout_of(tile), tile.edges
    row_beliefs, col_beliefs = rows.beliefs(layout, ROWS), cols.beliefs(layout, COLS)

    terms = col_beliefs * (finite_or_zero(logits.pairs) - jnp.log(jnp.where(col_beliefs > 0, col_beliefs, 1)))
    terms += (col_beliefs - row_beliefs) * rows.messages(tile, ROWS)
    terms += (1 if tile.fraction is None else tile.fraction) * complement_entropies(row_beliefs)
    by_pairs = layout.total(terms)
    if rows.unmatched is None or cols.unmatched is None:
        return saturated(by_pairs)

    log_unmatched = cols.unmatched
    if tile.counts is not None:  # a count would multiply the rounding of an s' near 1
        matched = layout.sum(col_beliefs, COLS)
        log_unmatched = jnp.where(matched < 0.5, jnp.log1p(-jnp.minimum(matched, 0.5)), log_unmatched)
    col_normaliser = finite_or_zero(logits.cols) - finite_or_zero(log_unmatched) / unmatched_power(tile.fraction)
    by_row = jnp.exp(rows.unmatched) * rows.normaliser
    by_col = layout.all_lines(jnp.exp(cols.unmatched) * col_normaliser, COLS)
    return saturated(by_pairs + by_row.sum(0) + by_col.sum(0))
