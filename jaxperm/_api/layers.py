"""Soft assignments as layers of a model: the marginals, and their logarithms.

The marginals are the gradient of the log-permanent in the logits.
"""

from __future__ import annotations  # so that `help` shows the aliases by name

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.problem import COLS, ROWS, Edges, Problem, nan_unless
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.temperature import over_learnt_temperature, over_temperature, with_temperature
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import SOFT_FRACTION, choose_solver
from jaxperm._solvers.interface import Solver
from jaxperm._solvers.running import run

_MAX_EXACT_SIDE = 4  # of `soft_assignment`


class LogMarginals(NamedTuple):
    """Log-probabilities. Each is -inf only for an impossible event. A masked row or column is always unmatched.

    Attributes:
        pairs: `(..., n, m)` the log-probability that row i is matched to column j; `(..., e)` for a `Sparse` or BCOO
            matrix.
        unmatched_rows: `(..., n)` the log-probability that row i stays unmatched.
        unmatched_cols: `(..., m)` the log-probability that column j stays unmatched, or with counts one copy of it.
    """

    pairs: Array
    unmatched_rows: Array
    unmatched_cols: Array


@with_default_settings
def soft_assignment(
    logits: MatrixLike,
    temperature: ArrayLike = 1.0,
    *,
    num_sweeps: int = 8,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
) -> Array:
    """A differentiable matching layer, in place of Sinkhorn: `(..., n, m)` logits give `(..., n, m)` probabilities.

    It takes scores, so a larger entry is a better pair. `optimal_assignment` and `set_loss` take costs instead.

    It is `marginals(logits / temperature, from_logits=True, num_sweeps=num_sweeps)`. A dense matrix of at most 4 × 4
    without counts gets the exact marginals instead, which are quicker there.

    Args:
        logits: `(..., n, m)`, or a `Sparse`, BCOO or SciPy matrix; -inf forbids a pair. Leading axes are a batch.
        temperature: positive, broadcast against the batch. It divides both `unmatched_*` too.
        num_sweeps: the number of iterations of belief propagation, static under `jit`. Each row adds up to 1, and the
            columns do so only in the limit: if the column sums are far from 1, take more sweeps.
        row_mask: `(..., n)` booleans, True for the rows that take part. The masked rows are ignored, whatever they
            hold.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the logit of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the logit of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers: how many rows each column takes.

    Returns:
        `(..., n, m)` probabilities; `(..., e)` for a `Sparse` or BCOO matrix.

    Example:
        >>> import jaxperm
        >>> print(jaxperm.soft_assignment([[1.0, 0.0], [0.0, 0.0]], temperature=0.5).round(2))
        [[0.88 0.12]
         [0.12 0.88]]
    """
    lines = row_mask, col_mask, unmatched_rows, unmatched_cols
    arguments = check_arguments(logits, True, *lines, col_counts, name="logits")
    arguments.require_room_for_results("soft_assignment")
    temperatures = arrays.as_positive("temperature", temperature, arguments.weights.dtype)
    arrays.broadcast_batches(logits=arguments.batch_shape, temperature=temperatures.shape)
    num_sweeps = arrays.as_count("num_sweeps", num_sweeps, 1, 2**31 - 1)
    if arguments.pattern is None and col_counts is None and max(arguments.shape) <= _MAX_EXACT_SIDE:
        solver, arguments = choose_solver(arguments, "exact")
    else:
        solver, arguments = choose_solver(arguments, num_sweeps=num_sweeps, fraction=SOFT_FRACTION)
    return _soft_assignment(solver, arguments, temperatures, may_be_learnt=arrays.is_traced(temperatures))


@functools.partial(compiled, static_argnames="may_be_learnt")
def _soft_assignment(solver: Solver, arguments: Arguments, temperature: AnyArray, may_be_learnt: bool) -> Array:
    """Neither solver has a status to warn of."""
    divide = over_learnt_temperature if may_be_learnt else over_temperature
    problem = divide(*with_temperature(arguments, temperature, may_be_zero=False))
    beliefs, _ = solver.beliefs(problem)
    return arguments.publish_beliefs(problem, beliefs)


@with_default_settings
def marginals(
    weights: MatrixLike,
    *,
    method: str = "auto",
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
    fraction: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    init: ArrayLike | None = None,
    num_sweeps: int | None = None,
) -> Array:
    """The probability that row i is matched to column j.

    Each row or column adds up to 1 minus its probability of staying unmatched. By default the probabilities are exact
    up to 8 × 8. Above that, belief propagation approximates them, and its approximations are called beliefs. Both have
    derivatives in forward and reverse mode.

    Args:
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        method: "auto" is exact up to 8 × 8, where a column counts as often as `col_counts` says. It uses belief
            propagation for a larger matrix, for traced counts, or if you set an option such as `fraction`. "bethe"
            always uses belief propagation, and "exact" gives the true result if the smaller side is at most 26.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans, True for the rows that take part. The masked rows are ignored, whatever they
            hold.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the weight of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, at no extra cost
            to belief propagation. Marginals are summed over the copies, and `unmatched_cols` is the weight of each.
        fraction: from 0, Sinkhorn's scaling, to 1, Bethe's approximation, broadcast to the batch. A lower fraction
            gives softer probabilities. The default is 0.8 with "auto", and 1 with "bethe".
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, broadcast to the
            batch. The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, broadcast to the batch. The default is 100 for each
            line of the smaller side, and at least 5,000, or 100,000 for sparse input.
        damping: the share, in [0, 1), of the old log-message that is kept in each sweep, broadcast to the batch.
        init: `(..., n, m)` the `messages` of an earlier `Solution`, as a warm start; `(..., e)` for a `Sparse` or BCOO
            matrix.
        num_sweeps: run exactly this many iterations (sweeps), in place of a stopping rule. It is static under `jit`,
            and derivatives are those of the sweeps. Each row adds up to 1, and the columns do so only in the limit: if
            the column sums are far from 1, take more sweeps. It cannot be combined with `tol`, `max_iter`, `damping`,
            `init` and `method="exact"`.

    Returns:
        `(..., n, m)` probabilities; `(..., e)` for a `Sparse` or BCOO matrix.

    Example:
        >>> import jaxperm
        >>> print(jaxperm.marginals([[1.0, 3.0]]).round(2))
        [[0.25 0.75]]
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    options: dict[str, Any] = {"fraction": fraction, "tol": tol, "max_iter": max_iter, "damping": damping, "init": init}
    solver, arguments = choose_solver(arguments, method, num_sweeps, auto_fraction=SOFT_FRACTION, **options)
    arguments.require_room_for_results("marginals")
    return run(compute_marginals, solver, arguments, shapes=arguments.result_shape)


@with_default_settings
def log_marginals(
    weights: MatrixLike,
    *,
    method: str = "auto",
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
    fraction: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    init: ArrayLike | None = None,
    num_sweeps: int | None = None,
) -> LogMarginals:
    """The logarithms of `marginals`, and of the probabilities that each row and each column stays unmatched.

    They are computed in the log domain, so that a cross-entropy on them is finite and has a gradient even for a
    confidently wrong prediction. docs/numerics.md says how accurate they are for very small probabilities.

    Args:
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        method: "auto" is exact up to 8 × 8, where a column counts as often as `col_counts` says. It uses belief
            propagation for a larger matrix, for traced counts, or if you set an option such as `fraction`. "bethe"
            always uses belief propagation, and "exact" gives the true result if the smaller side is at most 26.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans, True for the rows that take part. The masked rows are ignored, whatever they
            hold.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the weight of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, at no extra cost
            to belief propagation. Marginals are summed over the copies, and `unmatched_cols` is the weight of each.
        fraction: from 0, Sinkhorn's scaling, to 1, Bethe's approximation, broadcast to the batch. A lower fraction
            gives softer probabilities. The default is 0.8 with "auto", and 1 with "bethe".
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, broadcast to the
            batch. The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, broadcast to the batch. The default is 100 for each
            line of the smaller side, and at least 5,000, or 100,000 for sparse input.
        damping: the share, in [0, 1), of the old log-message that is kept in each sweep, broadcast to the batch.
        init: `(..., n, m)` the `messages` of an earlier `Solution`, as a warm start; `(..., e)` for a `Sparse` or BCOO
            matrix.
        num_sweeps: run exactly this many iterations (sweeps), in place of a stopping rule. It is static under `jit`,
            and derivatives are those of the sweeps. Each row adds up to 1, and the columns do so only in the limit: if
            the column sums are far from 1, take more sweeps. It cannot be combined with `tol`, `max_iter`, `damping`,
            `init` and `method="exact"`.

    Returns:
        `LogMarginals`: `(..., n, m)` for the pairs, `(..., n)` for the rows and `(..., m)` for the columns.

    Example:
        >>> import jaxperm
        >>> logs = jaxperm.log_marginals([[200.0]], from_logits=True, unmatched_rows=0.0, unmatched_cols=0.0)
        >>> print(f"{logs.unmatched_rows[0]:.1f}")  # the probability is e^-200
        -200.0
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    options: dict[str, Any] = {"fraction": fraction, "tol": tol, "max_iter": max_iter, "damping": damping, "init": init}
    solver, arguments = choose_solver(arguments, method, num_sweeps, auto_fraction=SOFT_FRACTION, **options)
    arguments.require_room_for_results("log_marginals")
    n, m = arguments.shape
    return run(
        _compute_log_marginals, solver, arguments, shapes=LogMarginals._make([arguments.result_shape, (n,), (m,)])
    )


def compute_marginals(solver: Solver, arguments: Arguments) -> tuple[Array, AnyArray]:
    problem = arguments.problem()
    beliefs, status = solver.beliefs(problem)
    return arguments.publish_beliefs(problem, beliefs), status


def _compute_log_marginals(solver: Solver, arguments: Arguments) -> tuple[LogMarginals, AnyArray]:
    problem = arguments.problem().in_logits()
    logs, status = solver.log_beliefs(problem)
    return _publish_logs(arguments, problem, logs), status


@compiled
def _publish_logs(arguments: Arguments, problem: Problem, logs: Edges) -> LogMarginals:
    """In the caller's layout, with each pair's probability summed over the copies of its column."""
    if not logs.has_slack:
        is_valid = problem.total(jnp.isnan(logs.pairs)) == 0
        never = nan_unless(is_valid, logs.pairs.dtype)[..., None] - jnp.inf
        rows = jnp.broadcast_to(never, (*problem.batch_shape, problem.shape[ROWS]))
        cols = jnp.broadcast_to(never, (*problem.batch_shape, problem.shape[COLS]))
        logs = Edges(logs.pairs, rows, cols)
    pairs = logs.pairs
    if problem.counts is not None:
        pairs += problem.broadcast(jnp.log(problem.counts.astype(pairs.dtype)), COLS)
    n, m = arguments.shape
    return LogMarginals(arguments.publish(problem, pairs, -jnp.inf), logs.rows[..., :n], logs.cols[..., :m])
