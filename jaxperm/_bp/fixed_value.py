"""The value after a fixed number of sweeps: the dual form of `free_energy.py`, at the last messages.

Its gradient is defined as the beliefs, which is what the envelope theorem gives at the optimum. So a backward pass has
no sweeps. Higher derivatives are those of the beliefs, through the sweeps.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.entropy import change_of_value, complement_entropies
from jaxperm._bp.fixed_sweeps import FLOORS, log_beliefs_at, run_sweeps
from jaxperm._bp.log_messages import normalise, send
from jaxperm._bp.messages import unmatched_power
from jaxperm._bp.sinkhorn_step import after_sinkhorn_step
from jaxperm._problem.arithmetic import finite_or_zero, saturated, split_sum
from jaxperm._problem.layouts import is_valid, layout_of
from jaxperm._problem.problem import COLS, ROWS, SIDES, Edges, Problem, nan_unless
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.differentiable_tiles import in_differentiable_tiles
from jaxperm._runtime.trees import map_arrays


class Values(NamedTuple):
    value: Array  # (...,)
    scaled_logits: Edges  # less a constant along each line
    scaled_value: Array  # (...,) of those


def values_and_beliefs_after(num_sweeps: int, problem: Problem) -> tuple[Values, Edges]:
    """For a problem in logits, of any batch shape."""
    values, beliefs = _solve(num_sweeps, problem)
    return _with_gradient(None, values, beliefs, problem), beliefs


def _change_of_values(problem: Problem, beliefs: Edges, tangent: Problem) -> Values:
    change = change_of_value(problem, beliefs, tangent)
    return Values(change, dense_tangent(tangent.edges, problem.edges), change)


def _values_alone_jvp(num_sweeps: int, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Values, Values]:
    """A rule of its own, so that a first derivative does not even trace that of the beliefs."""
    values, beliefs = values_and_beliefs_after(num_sweeps, *primals)
    return values, _change_of_values(*primals, beliefs, *tangents)


def _with_gradient_jvp(
    _: None, primals: tuple[Values, Edges, Problem], tangents: tuple[Values, Edges, Problem]
) -> tuple[Values, Values]:
    _values, beliefs, problem = primals
    return _with_gradient(None, *primals), _change_of_values(problem, beliefs, tangents[2])


def _values_alone(num_sweeps: int, problem: Problem) -> Values:
    return _solve(num_sweeps, problem)[0]


def _as_given(_: None, values: Values, beliefs: Edges, problem: Problem) -> Values:
    return values


values_after = with_custom_jvp(_values_alone, _values_alone_jvp)
_with_gradient = with_custom_jvp(_as_given, _with_gradient_jvp)


@functools.partial(compiled, static_argnums=0)
def _solve(num_sweeps: int, problem: Problem) -> tuple[Values, Edges]:
    """Only the beliefs have derivatives here."""
    solve_tile = functools.partial(_solve_tile, num_sweeps)
    return in_differentiable_tiles(solve_tile, problem, len(problem.batch_shape), problem.pair_shape)


def _solve_tile(num_sweeps: int, given: Problem) -> tuple[Values, Edges]:
    tile, shifts = after_sinkhorn_step(given)
    cols = run_sweeps(tile, num_sweeps, FLOORS)
    beliefs = map_arrays(jnp.exp, log_beliefs_at(tile, cols))

    given, tile, shifts, messages = lax.stop_gradient((given, tile, shifts, cols.messages))
    scaled_value = _dual_value(tile, messages)
    value = split_sum(saturated(jnp.concatenate([*shifts, scaled_value[None]])))

    zero_or_nan = nan_unless(is_valid(layout_of(given), given.marked_logits()), value.dtype)
    exists = _every_line_has_a_choice(given)
    value, scaled_value = (jnp.where(exists, x, -jnp.inf) + zero_or_nan for x in (value, scaled_value))
    return Values(value, tile.edges, scaled_value), map_arrays(lambda x: jnp.where(exists, x, 0) + zero_or_nan, beliefs)


def _every_line_has_a_choice(tile: Problem) -> Array:
    logits = tile.edges
    best = jnp.concatenate([layout_of(tile).max(logits.pairs, side) for side in SIDES])
    if logits.has_slack:
        best = jnp.maximum(best, jnp.concatenate([logits.rows, logits.cols]))
    return (best != -jnp.inf).all(0)


def _dual_value(tile: Problem, messages: Array) -> Array:
    """From the columns' log-messages. As it stands the form would cancel, since a certain pair's are huge.

    So each normaliser is written as a mean over its line's beliefs: B for the rows, and B' for the columns.

        Σ B' (logit − log B') + (B' − B) log u + c (1 − B) log(1 − B),    and s log R or s' log C for each line
    """
    layout, logits = layout_of(tile), tile.edges
    rows = normalise(tile, messages, ROWS)
    row_messages = send(tile, messages, ROWS, FLOORS).messages
    cols = normalise(tile, row_messages, COLS)
    row_beliefs, col_beliefs = jnp.exp(rows.pairs), jnp.exp(cols.pairs)

    terms = col_beliefs * finite_or_zero(logits.pairs - cols.pairs) + (col_beliefs - row_beliefs) * row_messages
    terms += (1 if tile.fraction is None else tile.fraction) * complement_entropies(row_beliefs)
    by_row = layout.sum(terms, ROWS)
    if rows.unmatched is None or cols.unmatched is None:
        return saturated(by_row.sum(0))

    log_unmatched = cols.unmatched
    if tile.counts is not None:  # a count would multiply the rounding of an s' near 1
        matched = layout.sum(col_beliefs, COLS)
        log_unmatched = jnp.where(matched < 0.5, jnp.log1p(-jnp.minimum(matched, 0.5)), log_unmatched)
    col_normaliser = finite_or_zero(logits.cols) - finite_or_zero(log_unmatched) / unmatched_power(tile.fraction)
    by_row += jnp.exp(rows.unmatched) * rows.normaliser
    by_col = layout.all_lines(jnp.exp(cols.unmatched) * col_normaliser, COLS)
    return saturated(jnp.concatenate([by_row, by_col]).sum(0))
