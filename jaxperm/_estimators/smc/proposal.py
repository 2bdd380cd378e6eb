"""What the particle filter needs to know of one matrix: the order of its rows, their odds, and the look-ahead.

With W the scaled weights and B the beliefs, a column that is still free after row i can expect to gain

    h_j(i) = the column's weight of staying unmatched + Σ_{later rows k} B_kj

Row i takes a free column j with odds W_ij / h_j(i), so a column is the more urgent, the less the later rows can give
it. In turn, a later row k can expect to gain

    r_k = the row's weight of staying unmatched + Σ_{free columns j} B_kj / h_j(i)

The look-ahead of a partial matching guesses the permanent of what is left. It is

    Π_{free j} h_j(i) exp(−s_j) Π_{later k} r_k

where s_j is the later rows' share of h_j(i). Without that factor, a particle would gain for each column that it leaves
free, and the filter would collapse wherever rows may stay unmatched.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.smc.free_choices import FreeChoices, all_free
from jaxperm._problem.arithmetic import matmul
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.loops import repeat

ROWS_PER_STEP = 4  # between two looks ahead
# The look-ahead takes r_k of this many rows. For the rest it takes log r_k ≈ r_k − 1, which is a sum over the columns.
_WINDOW = 256
# The least h and r. Being tiny and not 0, it all but forces a column on its last row, and keeps the logarithms finite.
_LAST_CHANCE = 1e-20


class Proposal(NamedTuple):
    """Rows are in drawing order, and are followed by rows that can only stay unmatched.

    A row's choices are the m columns, then staying unmatched, and then some of odds 0.
    """

    order: Array  # (n,)
    odds: Array  # (rows, choices) W / h
    gains: Array  # (rows, choices) h, which is 1 for staying unmatched
    beliefs: Array  # (rows, choices) B, and the weight of staying unmatched
    free: FreeChoices  # of one particle, at the start
    log_unmatched_cols: Array  # (m,)

    @property
    def steps(self) -> int:
        return math.ceil(len(self.order) / ROWS_PER_STEP)


def build_proposal(scaled: Problem, beliefs: Edges) -> Proposal:
    """For one dense matrix of a `Guide`."""
    n, m = scaled.shape
    logits = scaled.edges
    if scaled.counts is None:
        order = _order_by_competition(beliefs.pairs)
    else:  # the surest row goes first
        order = jnp.argsort(-scaled.all_copies(beliefs).pairs.max(1)).astype(jnp.int32)

    free = all_free(m, scaled.counts)
    extra_rows = -n % ROWS_PER_STEP + _window(n)
    extra_choices = free.size - (m + 1)
    unmatched = jnp.pad(jnp.exp(logits.rows)[order], (0, extra_rows), constant_values=1)

    def ordered(pairs: Array) -> Array:
        return jnp.pad(pairs[order], ((0, extra_rows), (0, 0)))

    def with_unmatched(pairs: Array) -> Array:
        return jnp.pad(jnp.column_stack([pairs, unmatched]), ((0, 0), (0, extra_choices)))

    from_later_rows = jnp.pad(lax.cumsum(ordered(beliefs.pairs), reverse=True)[1:], ((0, 1), (0, 0)))
    gains = from_later_rows + jnp.exp(logits.cols) + _LAST_CHANCE
    gains = jnp.pad(gains, ((0, 0), (0, 1 + extra_choices)), constant_values=1)
    return Proposal(
        order=order,
        odds=with_unmatched(ordered(jnp.exp(logits.pairs))) / gains,
        gains=gains,
        beliefs=with_unmatched(ordered(beliefs.pairs)),
        free=free,
        log_unmatched_cols=logits.cols,
    )


def log_look_ahead(proposal: Proposal, row: Array, free: FreeChoices) -> Array:
    """`(particles,)` after this row, up to a constant."""
    window = _window(len(proposal.order))
    gains = proposal.gains[row]
    shares = lax.dynamic_slice_in_dim(proposal.beliefs, row + 1, window) / gains
    # The s_j of the rows beyond the window cancel their r_k.
    for_each_free_copy = jnp.log(gains) + (proposal.gains[row + window] / gains - 1)

    copies = free.copies(gains.dtype)
    log_row_gains = jnp.log(matmul(shares, copies) + _LAST_CHANCE)
    # From jax 0.10, `sum` in place of the product with ones makes the whole filter 1.3 times as slow on the CPU.
    by_rows = matmul(jnp.ones(window, gains.dtype), log_row_gains)
    return by_rows + matmul(for_each_free_copy, copies)


def _window(n: int) -> int:
    return min(n, _WINDOW)


class _Ordering(NamedTuple):
    order: Array  # (n,) filled from the front
    competition: Array  # (n,) each row's overlap with the rows in the order; -inf for one of those


def _order_by_competition(beliefs: Array) -> Array:
    """Each next row is the one that competes most with those before it, so that conflicts surface early."""
    n = len(beliefs)
    overlap = matmul(beliefs, beliefs.T)

    def append_row(position: Array, last: _Ordering) -> _Ordering:
        row = jnp.argmax(last.competition).astype(jnp.int32)
        competition = jnp.where(jnp.arange(n) == row, -jnp.inf, last.competition + overlap[row])
        return _Ordering(last.order.at[position].set(row), competition)

    start = _Ordering(jnp.zeros(n, jnp.int32), 1e-3 * jnp.diagonal(overlap))  # ties go to the most concentrated row
    return repeat(n, append_row, start, reads=beliefs).order
