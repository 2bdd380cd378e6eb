"""The log-permanent, as callers see it. With c the fraction, Bethe's (Huang and Jebara, arXiv:0908.1769) is

max over doubly stochastic B of    Σ B log W − B log B + c (1 − B) log(1 − B)
"""

from __future__ import annotations  # so that `help` shows the aliases by name

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.outputs import Outputs
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.problem import Problem, forbidden, present
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.status import ALL_COMPUTED, has_succeeded
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import choose_solver
from jaxperm._solvers.converged import Converged
from jaxperm._solvers.interface import Solver, Value
from jaxperm._solvers.running import run


class Solution(NamedTuple):
    """How belief propagation ended, for each matrix of a stack.

    Attributes:
        log_permanent: `(...,)` the Bethe log-permanent; -inf without a matching, NaN for bad traced input.
        marginals: `(..., n, m)` the belief that row i is matched to column j.
        converged: `(...,)` whether `residual` came down to `tol`, or no matching exists. If not, raise `max_iter`, or
            go on from `messages`.
        iterations: `(...,)` the number of sweeps.
        residual: `(...,)` the largest L1 distance between a row's beliefs and the columns' beliefs about that row.
        messages: `(..., n, m)` the logarithms of the columns' messages, to pass as `init`. They have no derivative.

    For a `Sparse` or BCOO matrix, `marginals` and `messages` have the shape of its values.
    """

    log_permanent: Array
    marginals: Array
    converged: Array
    iterations: Array
    residual: Array
    messages: Array


@with_default_settings
def solve(
    weights: MatrixLike,
    *,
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
) -> Solution:
    """Run belief propagation on each matrix, and say how it ended.

    Args:
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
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
            gives softer probabilities. The default is 1.
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, broadcast to the
            batch. The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, broadcast to the batch. The default is 100 for each
            line of the smaller side, and at least 5,000, or 100,000 for sparse input.
        damping: the share, in [0, 1), of the old log-message that is kept in each sweep, broadcast to the batch.
        init: `(..., n, m)` the `messages` of an earlier `Solution`, as a warm start; `(..., e)` for a `Sparse` or BCOO
            matrix.

    Returns:
        A `Solution`, with the `(...,)` log-permanents, the `(..., n, m)` marginals and messages, and how each matrix
        converged.

    Raises:
        ValueError: for a wrong shape or option, or a concrete entry that is negative, NaN or +inf. A traced entry
            of that kind gives NaN and `converged=False` for its matrix alone.

    Example:
        >>> import jaxperm
        >>> weights = [[3, 1, 2], [1, 2, 2], [2, 2, 1]]
        >>> solution = jaxperm.solve(weights)
        >>> bool(solution.converged)
        True
        >>> int(jaxperm.solve(weights, init=solution.messages).iterations)
        1

    Reference:
        Huang and Jebara, Approximating the Permanent with Belief Propagation, arXiv:0908.1769.
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    arguments.require_room_for_results("solve")
    solver, arguments = choose_solver(
        arguments, fraction=fraction, tol=tol, max_iter=max_iter, damping=damping, init=init
    )
    shapes = Solution._make([(), arguments.result_shape, (), (), (), arguments.result_shape])
    return run(_compute_solution, cast(Converged, solver), arguments, shapes=shapes)


@with_default_settings
def log_permanent(
    weights: MatrixLike,
    *,
    method: str = "bethe",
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
    """Bethe's approximation of the log-permanent of each matrix, by belief propagation.

    It is the maximum of `Σ B log W − B log B + c (1 − B) log(1 − B)` over doubly stochastic B, with c the fraction.
    At c = 1 it lies between `log per W − (n/2) log 2` and `log per W`. Its gradient in the logits is that B.
    If no matching has a positive weight, the value is -inf and its gradient is 0. `method="exact"` gives the true
    value of a small matrix, and `log_permanent_sampled` estimates the true value of a large one.

    Args:
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        method: "bethe" for belief propagation, or "exact" for the true result if the smaller side is at most 26. "auto"
            is exact up to 8 × 8, unless you give an option of belief propagation.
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
            gives softer probabilities. The default is 1.
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, broadcast to the
            batch. The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, broadcast to the batch. The default is 100 for each
            line of the smaller side, and at least 5,000, or 100,000 for sparse input.
        damping: the share, in [0, 1), of the old log-message that is kept in each sweep, broadcast to the batch.
        init: `(..., n, m)` the `messages` of an earlier `Solution`, as a warm start; `(..., e)` for a `Sparse` or BCOO
            matrix.
        num_sweeps: run exactly this many iterations (sweeps), in place of a stopping rule. It is static under `jit`.
            The gradient is then the beliefs after those sweeps, which is the derivative of the value only in the limit.
            If the gradient's column sums are far from what they should be, take more sweeps. It cannot be combined with
            `tol`, `max_iter`, `damping`, `init` and `method="exact"`.

    Returns:
        `(...,)` the log-permanents.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> print(f"{jaxperm.log_permanent(jnp.ones((10, 10))):.3f}")  # 10 log 10 + 90 log 0.9
        13.543
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    solver, arguments = choose_solver(
        arguments, method, num_sweeps, fraction=fraction, tol=tol, max_iter=max_iter, damping=damping, init=init
    )
    return run(compute_value, solver, arguments)


@with_default_settings
def log_permanent_exact(
    weights: MatrixLike,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
) -> Array:
    """The logarithm of the true permanent of each matrix.

    The result is a floating-point number, so its exponential is not an exact integer count. No sum in it cancels much,
    so it is accurate in float32 on peaked and sparse matrices. Its gradient in the logits is the exact marginals, and
    it has derivatives of any order. The cost is `n 2^n` for a square matrix, and `n m 2^min(n, m)` for a rectangular
    one or with masks or unmatched weights.

    Args:
        weights: `(..., n, m)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix. Leading axes are a batch.
        from_logits: whether `weights` and both `unmatched_*` are logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The masked rows are ignored, whatever they hold.
        col_mask: `(..., m)` likewise.
        unmatched_rows: the weight of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: likewise, `(..., m)`. If you give only one `unmatched_*`, the other side must be matched in
            full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` concrete non-negative integers. Column j stands for that many copies of itself.

    Returns:
        `(...,)` the log-permanents; -inf without a matching.

    Raises:
        ValueError: if the smaller side is above 26.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> print(f"{jnp.exp(jaxperm.log_permanent_exact([[1, 2], [3, 4]])):.3f}")  # 1·4 + 2·3
        10.000
    """
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    arguments.require_dense("log_permanent_exact")
    return run(compute_value, *choose_solver(arguments, "exact"))


def compute_value(solver: Solver, arguments: Arguments) -> Value:
    return solver.value(arguments.problem())


def _compute_solution(solver: Converged, arguments: Arguments) -> tuple[Solution, AnyArray]:
    """It has no status to warn of, since the caller can read how each matrix ended."""
    problem = arguments.problem()
    point = converge(problem, solver.config, Outputs(beliefs=True, messages=True))
    solution = Solution(
        log_permanent=point.value,
        marginals=arguments.publish_beliefs(problem, present(point.beliefs)),
        converged=jnp.asarray(has_succeeded(point.status)),
        iterations=point.iterations,
        residual=point.residual,
        messages=_publish_messages(arguments, problem, present(point.messages)),
    )
    return solution, ALL_COMPUTED


def _publish_messages(arguments: Arguments, problem: Problem, messages: Array) -> Array:
    if problem.pattern is None or not arguments.has_dense_results:
        return arguments.publish(problem, messages)
    n, m = arguments.shape
    return _dense_messages(problem, messages)[..., :n, :m]


@compiled
def _dense_messages(problem: Problem, messages: Array) -> Array:
    """From those of the listed pairs. A forbidden pair gets its column's least message."""
    is_listed = problem.edges.pairs != forbidden(problem.from_logits)
    dense = problem.scatter(jnp.where(is_listed, messages, jnp.inf), jnp.inf)
    least = jnp.nan_to_num(dense.min(-2, keepdims=True), posinf=0)
    return jnp.where(dense == jnp.inf, least, dense)
