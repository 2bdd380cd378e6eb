"""The log-probability of an assignment a:

    log p(a) = Σ_i logits[i, a[i]] + the logits of the unmatched lines + log multiplicity(a) − log Z

The multiplicity counts the ways to choose among the copies of the columns, and is 1 without counts.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxperm._api.assignments import is_matching, times_used, unmatch_masked_rows, with_padded_rows
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import HEADROOM, saturated
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import COLS, ROWS, Problem, nan_unless, present
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Slices, Solver, Value

_STIRLING_THRESHOLD = 16


def log_prob(solver: Solver, arguments: Arguments, assignment: AnyArray, as_loss: bool = False) -> Value:
    """-inf for what is no matching. `as_loss` turns the sign, and gives NaN for that."""
    slices, status = solver.sliced(arguments.problem())
    return Value(_log_prob(as_loss, arguments, slices, with_padded_rows(assignment, arguments)), status)


@functools.partial(compiled, static_argnums=0)
def _log_prob(as_loss: bool, arguments: Arguments, slices: Slices, assignment: AnyArray) -> Array:
    if has_explicit_mesh(assignment, slices):
        arguments, slices, assignment = _shard_together(arguments, slices, assignment)
    *coarse, (problem, log_partition) = slices
    is_valid = is_matching(assignment, arguments)
    logit = total_logit(assignment, arguments, problem)
    is_impossible = ~is_valid | (logit == -jnp.inf)

    has_no_matching = is_impossible & (log_partition == -jnp.inf)
    result = jnp.where(is_impossible, 0, logit) - jnp.where(has_no_matching, 0, log_partition)
    if coarse:
        shortfall = functools.reduce(jnp.add, [top - total_logit(assignment, arguments, part) for part, top in coarse])
        result -= jnp.where(is_impossible, 0, saturated(lax.stop_gradient(shortfall) / HEADROOM))
    result -= lax.stop_gradient(jnp.maximum(result, 0))  # only rounding puts a probability above 1
    result += _log_multiplicity(assignment, arguments, problem)
    result = jnp.where(is_impossible & ~jnp.isnan(log_partition), -jnp.inf, result)
    return nan_unless(is_valid, log_partition.dtype) - result if as_loss else result


def _shard_together(arguments: Arguments, slices: Slices, assignment: AnyArray) -> tuple[Arguments, Slices, Array]:
    """The same three, broadcast to one batch and split over the devices in one way."""
    own_batch = slices[0][1].shape
    batch = jnp.broadcast_shapes(assignment.shape[:-1], own_batch)

    def broadcast(x: Array) -> Array:
        return jnp.broadcast_to(x, (*batch, *x.shape[len(own_batch) :]))

    inputs = (
        map_arrays(broadcast, arguments.broadcast_to(own_batch)),
        map_arrays(broadcast, slices),
        jnp.broadcast_to(assignment, (*batch, assignment.shape[-1])),
    )
    sharded: tuple[Arguments, Slices, Array] = shard_alike(inputs, len(batch))
    return sharded


def total_logit(assignment: AnyArray, arguments: Arguments, problem: Problem) -> Array:
    """The log-weight of each assignment that is a matching. Its leading axes broadcast against the batch."""
    n, m = arguments.shape
    edges = problem.edges
    cols = unmatch_masked_rows(assignment, arguments.row_mask)
    batch = jnp.broadcast_shapes(cols.shape[:-1], arguments.batch_shape)
    cols = jnp.broadcast_to(cols, (*batch, n))
    new_axes = range(len(batch) - len(arguments.batch_shape))
    problem = map_arrays(lambda x: jnp.expand_dims(x, new_axes), problem)

    by_pair = _dense_logits(problem, cols) if problem.pattern is None else _sparse_logits(problem, cols)
    if not edges.has_slack:
        return by_pair.sum(-1)
    by_row = jnp.where(cols == UNMATCHED, edges.rows[..., :n], by_pair)
    copies = 1 if problem.counts is None else problem.counts[..., :m]
    unused_copies = copies - times_used(cols, m)
    by_col = jnp.where(unused_copies > 0, edges.cols[..., :m], 0) * unused_copies.astype(by_row.dtype)
    return by_row.sum(-1) + by_col.sum(-1)


def _dense_logits(problem: Problem, assignment: Array) -> Array:
    """`(..., n)` the logit of each row's pair."""
    logits = problem.edges.pairs[..., : assignment.shape[-1], :]
    return jnp.take_along_axis(logits, assignment[..., None], -1, mode="clip")[..., 0]


def _sparse_logits(problem: Problem, assignment: Array) -> Array:
    """`(..., n)` the logit of each row's pair; -inf where that is not listed."""
    batch = assignment.shape[:-1]
    n = assignment.shape[-1]
    problem = map_arrays(lambda x: jnp.broadcast_to(x, (*batch, *x.shape[len(batch) :])), problem)
    padded = jnp.pad(assignment, [(0, 0)] * len(batch) + [(0, problem.shape[ROWS] - n)])

    logits = problem.edges.pairs
    is_chosen = (problem.broadcast(padded, ROWS) == present(problem.pattern).cols) & (logits != -jnp.inf)
    by_row = problem.line_sums(jnp.where(is_chosen, logits, 0), ROWS)
    is_listed = problem.line_sums(is_chosen.astype(by_row.dtype), ROWS) > 0
    return jnp.where(is_listed, by_row, -jnp.inf)[..., :n]


def _log_multiplicity(assignment: AnyArray, arguments: Arguments, problem: Problem) -> Array:
    """Σ_j log(c_j! / (c_j − u_j)!), where u_j rows take column j, which has c_j copies."""
    dtype = problem.edges.pairs.dtype
    if problem.counts is None:
        return jnp.zeros((), dtype)
    m = arguments.shape[COLS]
    counts = problem.counts[..., :m]
    cols = unmatch_masked_rows(assignment, arguments.row_mask)
    used = jnp.minimum(times_used(cols, m), counts)
    least_factor = counts - used + 1
    return _log_rising_factorial(least_factor.astype(dtype), used.astype(dtype)).sum(-1)


def _log_rising_factorial(start: Array, terms: Array) -> Array:
    """log Γ(start + terms) − log Γ(start). That difference would cancel, so a large `start` takes Stirling's series."""
    end = start + terms
    leading = terms * (jnp.log(end) - 1) + (start - 0.5) * jnp.log1p(terms / start)
    by_stirling = leading + _stirling_correction(end) - _stirling_correction(start)
    return jnp.where(start < _STIRLING_THRESHOLD, gammaln(end) - gammaln(start), by_stirling)


def _stirling_correction(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, to five terms."""
    y = 1 / x**2
    return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / x
