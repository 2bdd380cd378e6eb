"""The divergence of one distribution over matchings from another, as the Bregman divergence of the log-partition:

    KL(p ‖ q) = log Z_q − log Z_p − ⟨beliefs of p, logits of q − logits of p⟩

It is +inf if some matching of p takes an edge that q forbids.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._assignment.max_weight import match_tile
from jaxperm._bp.converged.preconditioning import precondition_by_matching
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.arrays import is_known_false, is_readable
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import ROWS, Edges, Pattern, Problem, nan_unless, present
from jaxperm._problem.sparse import first_listings
from jaxperm._problem.status import worse_of
from jaxperm._runtime.batching import call_per_item, in_tiles_batch_last, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import only_if
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Solver, Value


class _Comparison(NamedTuple):
    divergence: Array  # (...,) over the edges that both allow
    only_in_p: Edges  # which edges p allows and q forbids
    has_only_in_p: Array  # (...,)


def require_comparable(p: Arguments, q: Arguments) -> None:
    """Raise unless the fractions and the counts agree. Traced ones cannot be checked, and give NaN."""
    if is_readable(p.fraction, q.fraction) and not _same_fraction(np, p, q).all():
        raise ValueError("kl_divergence needs the same fraction for both distributions")
    if is_readable(p.col_counts, p.col_mask, q.col_counts, q.col_mask) and not _same_counts(np, p, q).all():
        raise ValueError("kl_divergence needs the same col_counts for both distributions, except in masked columns")


@compiled
def _are_comparable(p: Arguments, q: Arguments) -> Array:
    return _same_fraction(jnp, p, q) & _same_counts(jnp, p, q)


def _same_fraction(xp: ModuleType, p: Arguments, q: Arguments) -> Array:
    """`xp` is NumPy for a check on the host, or `jax.numpy` for one in the program."""
    p_fraction = xp.asarray(1 if p.fraction is None else p.fraction)
    q_fraction = xp.asarray(1 if q.fraction is None else q.fraction)
    is_same: Array = xp.equal(p_fraction, q_fraction)
    return is_same


def _same_counts(xp: ModuleType, p: Arguments, q: Arguments) -> Array:
    p_counts = xp.asarray(1 if p.col_counts is None else p.col_counts)
    q_counts = xp.asarray(1 if q.col_counts is None else q.col_counts)
    is_same: Array = xp.atleast_1d(xp.equal(p_counts, q_counts))
    for mask in (p.col_mask, q.col_mask):
        if mask is not None:
            is_same = is_same | ~xp.asarray(mask)
    return is_same.all(-1)


def kl_divergence(p: Arguments, q: Arguments, p_solver: Solver, q_solver: Solver) -> Value:
    """For logits of one shape and batch."""
    p_solved = p_solver.reduced(p.problem(), with_beliefs=True)
    q_solved = q_solver.reduced(q.problem())
    beliefs = present(p_solved.beliefs)
    comparison = _compare(
        p_solved.problem, q_solved.problem, beliefs, p_solved.value, q_solved.value, _are_comparable(p, q)
    )
    divergence = comparison.divergence
    if not is_known_false(comparison.has_only_in_p):
        divergence = _infinite_outside_support(comparison, p_solved.problem)
    return Value(divergence, worse_of(p_solved.status, q_solved.status))


@compiled
def _compare(
    p: Problem, q: Problem, beliefs: Edges, p_value: Array, q_value: Array, are_comparable: Array
) -> _Comparison:
    q_logits = _logits_on_edges_of(p, q)
    only_in_p = map_arrays(lambda p_logit, q_logit: (p_logit > -jnp.inf) & (q_logit == -jnp.inf), p.edges, q_logits)
    expected = _expected_difference(p, beliefs, q_logits, q.counts)

    have_matchings = (p_value != -jnp.inf) & (q_value != -jnp.inf)
    divergence = jnp.where(have_matchings, q_value, 0) - jnp.where(have_matchings, p_value + expected, 0)
    divergence -= lax.stop_gradient(jnp.minimum(divergence, 0))  # only rounding makes it negative
    is_valid = ~jnp.isnan(p_value) & ~jnp.isnan(q_value) & are_comparable
    divergence += nan_unless(is_valid, divergence.dtype)
    return _Comparison(divergence, only_in_p, p.total(only_in_p) > 0)


def _expected_difference(p: Problem, beliefs: Edges, q_logits: Edges, q_counts: Array | None) -> Array:
    """⟨beliefs of p, logits of q − logits of p⟩, over the edges that both allow."""

    def subtract(p_logit: Array, q_logit: Array, belief: Array) -> Array:
        is_shared = (belief > 0) & (q_logit > -jnp.inf)
        return jnp.where(is_shared, q_logit, 0) - jnp.where(is_shared, p_logit, 0)

    difference = map_arrays(subtract, p.edges, q_logits, beliefs)
    marginals = p.all_copies(beliefs)
    row_mass = p.line_sums(marginals.pairs, ROWS)
    row_total = p.line_sums(marginals.pairs * difference.pairs, ROWS)
    if beliefs.has_slack:
        row_mass += marginals.rows
        row_total += marginals.rows * difference.rows
    # A row's beliefs add up to 1 only within `tol`, which would let a large constant along it through.
    expected = (row_total / jnp.where(row_mass > 0, row_mass, 1)).sum(-1)
    if beliefs.has_slack:
        expected += (marginals.cols * difference.cols).sum(-1)
        # A column that p masks has one copy, however many q gives it.
        extra_copies = (1 if q_counts is None else q_counts) - (1 if p.counts is None else p.counts)
        expected += (extra_copies * beliefs.cols * finite_or_zero(q_logits.cols)).sum(-1)
    return expected


def _logits_on_edges_of(p: Problem, q: Problem) -> Edges:
    """The logits of q, in the shapes of `p.edges`."""
    if p.pattern is None or q.pattern is None:
        pairs = p.gather(q.dense().edges.pairs, -jnp.inf)
    else:
        pairs = over_items(_look_up, len(p.batch_shape))(q.edges.pairs, q.pattern, p.pattern)
    if not p.edges.has_slack:
        return Edges(pairs)
    if not q.edges.has_slack:
        return Edges(pairs, jnp.full_like(p.edges.rows, -jnp.inf), jnp.full_like(p.edges.cols, -jnp.inf))
    return Edges(pairs, q.edges.rows, q.edges.cols)


def _look_up(logits: Array, listed: Pattern, wanted: Pattern) -> Array:
    """One sparse matrix's logits at the wanted pairs; -inf where it has none."""
    allowed_rows = jnp.where(logits > -jnp.inf, listed.rows, -1)
    rows = jnp.append(allowed_rows, wanted.rows)
    cols = jnp.append(listed.cols, wanted.cols)
    # A wanted pair that is not among the listed ones finds itself, at an index beyond the logits.
    index = call_per_item(first_listings, rows, cols)[len(logits) :]
    return logits.at[index].get(mode="fill", fill_value=-jnp.inf)


@compiled
def _infinite_outside_support(comparison: _Comparison, p: Problem) -> Array:
    """The divergence, with +inf where a matching of p takes an edge that q forbids."""
    is_wanted = comparison.has_only_in_p & ~jnp.isnan(comparison.divergence)
    inputs = (lax.stop_gradient(p), comparison.only_in_p, is_wanted)
    is_infinite = in_tiles_batch_last(_some_matching_takes, inputs, is_wanted.ndim, p.footprint)
    return jnp.where(is_infinite, jnp.inf, comparison.divergence)


def _some_matching_takes(tile: tuple[Problem, Edges, Array]) -> Array:
    """For the wanted matrices of a tile, whether any of the marked edges lies in a matching.

    The beliefs cannot tell, since they underflow. The Dulmage–Mendelsohn decomposition can.
    """
    problem, is_marked, is_wanted = tile
    layout = layout_of(problem)

    def search(_: Array) -> Array:
        best = match_tile(layout, problem.marked_logits(), is_wanted)
        support = precondition_by_matching(layout, best, keep_negligible=True).logits
        is_taken = map_arrays(lambda logit, marked: (logit > -jnp.inf) & marked, support, is_marked)
        by_line = [layout.max(is_taken.pairs.astype(jnp.int32), ROWS) > 0]
        if is_taken.has_slack:
            by_line += [is_taken.rows, is_taken.cols]
        return best.feasible & jnp.concatenate(by_line).any(0)

    return only_if(is_wanted.any(), search, is_wanted, reads=tile)
