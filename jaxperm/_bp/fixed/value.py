"""The value after a fixed number of sweeps: the dual form of `free_energy.py`, at the last messages.

Its gradient is defined as the beliefs, which is what the envelope theorem gives at the optimum. So a backward pass has
no sweeps. Higher derivatives are those of the beliefs, through the sweeps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._bp.fixed.beliefs import beliefs_after, run_sweeps
from jaxperm._bp.fixed.sinkhorn_step import after_sinkhorn_step
from jaxperm._bp.fixed.temperature import Divided, as_logits, times_temperature
from jaxperm._bp.shared.entropy import change_of_value, complement_entropies
from jaxperm._bp.shared.log_messages import LogBeliefs, normalise, send
from jaxperm._bp.shared.messages import unmatched_power
from jaxperm._problem.arithmetic import HEADROOM, finite_or_zero, saturated
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import COLS, ROWS, SIDES, Edges, Problem, nan_unless, per_matrix, present
from jaxperm._runtime.batching import with_vmap_as_stack
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.differentiable_tiles import in_differentiable_tiles
from jaxperm._runtime.loops import varying_like
from jaxperm._runtime.trees import map_arrays

_Inputs = tuple[Problem, Array | None]  # logits; or gains, and each matrix's temperature


class Values(NamedTuple):
    value: Array  # (...,) times the temperature, if there is one
    scaled_logits: Edges  # less a constant along each line. These two have no use with a temperature
    scaled_value: Array  # (...,) of those


_Result = tuple[Values, Edges]  # with the beliefs


@functools.partial(compiled, static_argnums=0)
def _solve(num_sweeps: int, problem: Problem, temperature: Array | None) -> _Result:
    def run(inputs: _Inputs) -> _Result:
        divided = as_logits(*inputs)
        values, beliefs = _tile_values(divided, num_sweeps)
        return values._replace(value=times_temperature(inputs[0], divided, values.value, beliefs)), beliefs

    def over_stack(inputs: _Inputs) -> _Result:
        """JAX never differentiates this, so an axis of `vmap` can join the stack."""
        ndim, footprint = len(inputs[0].batch_shape), inputs[0].footprint
        return with_vmap_as_stack(lambda x: in_differentiable_tiles(run, x, ndim, footprint), over_stack, inputs)

    return over_stack((problem, temperature))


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


def _tile_values(divided: Divided, num_sweeps: int) -> tuple[Values, Edges]:
    """After the sweeps, one more gives the beliefs and both normalisers."""
    given = divided.logits
    tile, shifts = after_sinkhorn_step(given)
    sent = run_sweeps(tile, divided, num_sweeps, is_differentiated=False)
    row_messages, rows = send(tile, sent.messages, ROWS, divided.floors())
    beliefs = map_arrays(jnp.exp, Edges(rows.pairs, rows.unmatched, sent.unmatched))
    scaled_value = _dual_value(tile, rows, row_messages)
    value = saturated((HEADROOM * jnp.concatenate([*shifts, scaled_value[None]])).sum(0) / HEADROOM)

    exists, is_valid = _check_lines(given)
    zero_or_nan = nan_unless(is_valid, value.dtype)
    value, scaled_value = (jnp.where(exists, x, -jnp.inf) + zero_or_nan for x in (value, scaled_value))
    return Values(value, tile.edges, scaled_value), map_arrays(lambda x: jnp.where(exists, x, 0) + zero_or_nan, beliefs)


def _check_lines(tile: Problem) -> tuple[Array, Array]:
    """`(batch,)` whether a matching may exist, and whether all entries are valid. It takes no loop.

    No matching exists if a line has no choice, or if more lines need a partner than the other side has to offer.
    """
    layout, logits = layout_of(tile), tile.marked_logits()
    best_pairs = [layout.max(logits.pairs, side) for side in SIDES]
    best = jnp.concatenate(best_pairs)
    if not logits.has_slack:
        return best.min(0) > -jnp.inf, best.max(0) < jnp.inf

    def count(flags: Array, side: int) -> Array:
        return layout.all_lines(flags.astype(jnp.int32), side).sum(0)

    best = jnp.maximum(best, jnp.concatenate([logits.rows, logits.cols]))
    may_exist = best.min(0) > -jnp.inf
    for side in SIDES:
        required = count(present(logits.unmatched(side)) == -jnp.inf, side)
        may_exist &= required <= count(best_pairs[1 - side] > -jnp.inf, 1 - side)
    return may_exist, best.max(0) < jnp.inf


def _dual_value(tile: Problem, rows: LogBeliefs, row_messages: Array) -> Array:
    """As it stands the form would cancel, since a certain pair's are huge.

    So each normaliser is written as a mean over its line's beliefs: B for the rows, and B' for the columns.

        Σ B' (logit − log B') + (B' − B) log u + c (1 − B) log(1 − B),    and s log R or s' log C for each line
    """
    layout, logits = layout_of(tile), tile.edges
    cols = normalise(tile, row_messages, COLS)
    row_beliefs, col_beliefs = jnp.exp(rows.pairs), jnp.exp(cols.pairs)

    terms = (
        col_beliefs * (finite_or_zero(logits.pairs) - finite_or_zero(cols.pairs))
        + (col_beliefs - row_beliefs) * row_messages
    )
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
