"""Losses for learning with matchings: one value for each example, not reduced.

`likelihood.py` computes `matching_loss`, and `soft_minimum.py` computes `set_loss`.
"""

from __future__ import annotations  # so that `help` shows the aliases by name

import functools

import numpy as np
from jax import Array

from jaxperm._api.assignments import as_assignment, require_matching
from jaxperm._api.likelihood import log_prob
from jaxperm._api.ranking import mode
from jaxperm._api.soft_minimum import soft_minimum
from jaxperm._bp.converged.config import require_plain_numbers
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments, check_costs
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import SOFT_FRACTION, choose_solver
from jaxperm._solvers.interface import Solver, Value
from jaxperm._solvers.running import run


@with_default_settings
def matching_loss(
    logits: MatrixLike,
    assignment: ArrayLike,
    *,
    method: str = "auto",
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
    fraction: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    num_sweeps: int | None = None,
) -> Array:
    """The negative log-likelihood of a known assignment: `log per exp(logits) − Σ_i logits[i, assignment[i]]`.

    By default it is exact up to 8 × 8. Above that it is a training loss, and not a likelihood to report: its gradient
    is close to the true one, but on a flat n × n matrix its value is about 0.2 n too high. An assignment that uses a
    forbidden pair has a loss of inf. If some rows or columns have no partner, give `unmatched_*`, whose logits then
    join the sum. To decode, call `Matching(logits, ...).mode()` with the same masks and `unmatched_*`.

    The loss cannot see a constant that is added to a row or a column which has to be matched. It is therefore no
    replacement for InfoNCE if retrieval later takes each row's largest score.

    Args:
        logits: `(..., n, m)`, or a `Sparse`, BCOO or SciPy matrix; -inf forbids a pair. Leading axes are a batch.
        assignment: `(..., n)` integers: row i's column, or -1 for a row that may stay unmatched. Masked rows are
            ignored. Its leading axes broadcast against the batch.
        method: "auto" is exact up to 8 × 8, where a column counts as often as `col_counts` says. It uses belief
            propagation for a larger matrix, for traced counts, or if you set an option such as `fraction`. "bethe"
            always uses belief propagation, and "exact" gives the true result if the smaller side is at most 26.
        row_mask: `(..., n)` booleans, True for the rows that take part. The masked rows are ignored, whatever they
            hold.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the logit of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the logit of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, at no extra cost
            to belief propagation. Marginals are summed over the copies, and `unmatched_cols` is the logit of each.
        fraction: from 0, Sinkhorn's scaling, to 1, Bethe's approximation, broadcast to the batch. A lower fraction
            gives softer probabilities. The default is 0.8 with "auto", and 1 with "bethe".
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, as a plain number.
            The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, as a plain number. The default is 100 for each line
            of the smaller side, and at least 5,000, or 100,000 for sparse input.
        num_sweeps: run exactly this many iterations (sweeps), in place of a stopping rule. It is static under `jit`.
            The gradient is then the beliefs after those sweeps, which is the derivative of the value only in the limit.
            If the gradient's column sums are far from what they should be, take more sweeps. It cannot be combined with
            `tol`, `max_iter` and `method="exact"`.

    Returns:
        `(...,)` the loss of each example.

    Raises:
        ValueError: if a concrete assignment is not a matching. A traced one gives NaN for its example alone, and no
            gradient.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> print(f"{jaxperm.matching_loss(jnp.zeros((3, 3)), [2, 0, 1]):.3f}")  # log 3!
        1.792
    """
    arguments = check_arguments(
        logits, True, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts, name="logits"
    )
    cols = as_assignment(assignment, arguments)
    require_plain_numbers(tol, max_iter)
    solver, arguments = choose_solver(
        arguments, method, num_sweeps, fraction=fraction, auto_fraction=SOFT_FRACTION, tol=tol, max_iter=max_iter
    )

    def compute(solver: Solver, padded: Arguments) -> Value:
        require_matching(cols, arguments, padded)
        return log_prob(solver, padded, cols, as_loss=True)

    return run(compute, solver, arguments, reads=cols)


@with_default_settings
def set_loss(
    costs: MatrixLike,
    temperature: ArrayLike,
    *,
    method: str = "auto",
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
    fraction: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    num_sweeps: int | None = None,
) -> Array:
    """A soft Hungarian loss for unordered targets: `−T log per exp(−costs / T)`.

    At a temperature T of 0, the loss is the cost of the cheapest matching, and it falls as T rises. Its gradient with
    respect to the costs is the probability of each pair. Its derivative with respect to T is minus the entropy.

    The temperature has to suit your costs. If it is not small compared with the cost between neighbouring targets,
    gradient descent moves all predictions to one point while the loss still falls. End training at a hundredth of that
    cost, or at 0. Starting higher can keep a new model from getting stuck on an arbitrary matching: see docs/losses.md.

    Args:
        costs: `(..., n, m)` the cost of matching each prediction to each target. A pair is forbidden if its cost is
            +inf, or if a sparse matrix does not list it.
        temperature: in the units of the costs, broadcast against the batch. The number 0 runs only the Hungarian
            method, and cannot be combined with `num_sweeps`. A traced 0 gives the limit of the soft loss.
        method: "auto" is exact up to 8 × 8, where a column counts as often as `col_counts` says. It uses belief
            propagation for a larger matrix, for traced counts, or if you set an option such as `fraction`. "bethe"
            always uses belief propagation, and "exact" gives the true result if the smaller side is at most 26.
        row_mask: `(..., n)` booleans, True for the rows that take part. The masked rows are ignored, whatever they
            hold.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the cost of leaving each row out, such as a detector's "no object", broadcast to `(..., n)`.
        unmatched_cols: the cost of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, at no extra cost
            to belief propagation. Marginals are summed over the copies, and `unmatched_cols` is the cost of each.
        fraction: from 0, Sinkhorn's scaling, to 1, Bethe's approximation, broadcast to the batch. A lower fraction
            gives softer probabilities. The default is 1.
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, as a plain number.
            The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, as a plain number. The default is 100 for each line
            of the smaller side, and at least 5,000, or 100,000 for sparse input.
        num_sweeps: run exactly this many iterations (sweeps), annealed down to the temperature, in place of a stopping
            rule. It is static under `jit`. The gradient is then the beliefs after those sweeps, which is the derivative
            of the value only in the limit. If the gradient's column sums are far from what they should be, take more
            sweeps. Large sets of unrelated points need more than 16, and so does padding by a large constant instead of
            a mask. It cannot be combined with `tol`, `max_iter` and `method="exact"`.

    Returns:
        `(...,)` the loss of each example.

    Example:
        >>> import jaxperm
        >>> print(f"{jaxperm.set_loss([[4.0, 1.0], [2.0, 5.0]], temperature=0.01):.3f}")  # 1 + 2
        3.000
        >>> print(jaxperm.set_loss([[4.0, 1.0], [2.0, 5.0]], temperature=0))
        3.0
    """
    gains = check_costs(costs, (row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts))
    temperatures = arrays.narrow(arrays.as_array("temperature", temperature), gains.weights.dtype)
    arrays.check_range("temperature", temperatures, lambda x: (x >= 0) & (x < np.inf), "finite, and 0 or more")
    arrays.broadcast_batches(costs=gains.batch_shape, temperature=temperatures.shape)
    require_plain_numbers(tol, max_iter)
    solver, gains = choose_solver(
        gains, method, num_sweeps, temperatures, fraction=fraction, tol=tol, max_iter=max_iter
    )
    return run(functools.partial(soft_minimum, temperature=temperatures), solver, gains, reads=temperatures)


@with_default_settings
def optimal_assignment(
    costs: MatrixLike,
    *,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
) -> Array:
    """The assignment of least total cost, by the Hungarian method. `set_loss` at a temperature of 0 gives its cost.

    It takes costs, so a smaller entry is a better pair. `soft_assignment` takes scores instead, so negate those.

    Each new shape compiles for a second or two, even outside `jit`. If your sizes vary, pad them and pass masks.

    Args:
        costs: `(..., n, m)` the cost of matching each prediction to each target. A pair is forbidden if its cost is
            +inf, or if a sparse matrix does not list it.
        row_mask: `(..., n)` booleans, True for the rows that take part.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the cost of leaving each row out, such as a detector's "no object", broadcast to `(..., n)`.
        unmatched_cols: the cost of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers: how many rows each column takes.

    Returns:
        `(..., n)` each row's column, or -1 for a row that is left out. Every row gets -1 if no matching exists,
        and a call outside `jit` then warns. Every row also gets -1 if a traced cost is NaN or -inf.

    Example:
        >>> import jaxperm
        >>> print(jaxperm.optimal_assignment([[4.0, 1.0], [2.0, 5.0], [3.0, 3.0]]))
        [ 1  0 -1]
    """
    return mode(check_costs(costs, (row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)))
