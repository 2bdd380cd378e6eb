"""The permanent kernel between two point sets (Huang and Jebara, arXiv:0908.1769, section 4.3):

    k(x, y) = per K,    K_ij = exp(−|x_i − y_j|² / 2σ²)

`point_sets.py` checks the arguments, and `similarities.py` computes log K.
"""

from __future__ import annotations  # so that `help` shows the aliases by name

from jax import Array

from jaxperm._api.point_sets import as_unmatched_logit, check_pairing, check_points
from jaxperm._api.similarities import Subkernel, as_arguments, log_similarities
from jaxperm._api.solve import compute_value
from jaxperm._bp.converged.config import require_plain_numbers
from jaxperm._problem import arrays
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import choose_solver
from jaxperm._solvers.running import run


@with_default_settings
def log_kernel(
    x: ArrayLike,
    y: ArrayLike,
    sigma: ArrayLike = 1.0,
    *,
    subkernel: Subkernel | None = None,
    method: str = "bethe",
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched: ArrayLike | None = None,
    fraction: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Array:
    """The log-permanent of the similarities `exp(−|x_i − y_j|² / 2σ²)`, which does not depend on the points' order.

    It is differentiable in the points and in σ. Of two sets of unequal size, the smaller is matched in full,
    unless `unmatched` is given.

    Args:
        x: `(..., n, d)` points.
        y: `(..., m, d)` points.
        sigma: positive, broadcast to the batch.
        subkernel: replaces the Gaussian, and σ with it. It takes two points `(d,)` and gives their log-similarity.
        method: "bethe" for belief propagation, or "exact" for the true result if the smaller side is at most 26. "auto"
            is exact up to 8 × 8, unless you give an option of belief propagation.
        row_mask: `(..., n)` which points of `x` are real.
        col_mask: `(..., m)` which points of `y` are real.
        unmatched: the weight at which any point may stay unmatched, broadcast to the batch. Give 1 for sets of unequal
            size: the exact kernel is then positive semidefinite.
        fraction: from 0, Sinkhorn's scaling, to 1, Bethe's approximation, broadcast to the batch. A lower fraction
            gives softer probabilities. The default is 1.
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, as a plain number.
            The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, as a plain number. The default is 100 for each line
            of the smaller side, and at least 5,000.

    Returns:
        `(...,)` the logarithm of the kernel, for each pair of sets.

    Example:
        >>> import jaxperm
        >>> x = [[0.0, 0.0], [5.0, 0.0]]
        >>> print(f"{jaxperm.log_kernel(x, [[5.0, 1.0], [0.0, 1.0]]):.3f}")  # two steps of length σ
        -1.000

    Reference:
        Huang and Jebara, arXiv:0908.1769, section 4.3.
    """
    x, row_mask = check_points("x", x, "row_mask", row_mask)
    y, col_mask = check_points("y", y, "col_mask", col_mask)
    sigma = check_pairing(x, y, sigma, subkernel)
    unmatched_logit = as_unmatched_logit(unmatched)
    unmatched_shape = () if unmatched_logit is None else unmatched_logit.shape
    arrays.broadcast_batches(x=x.shape[:-2], y=y.shape[:-2], sigma=sigma.shape, unmatched=unmatched_shape)

    x = arrays.narrow(x, sigma.dtype)
    y = arrays.narrow(y, sigma.dtype)
    logits = log_similarities(x, y, row_mask, col_mask, sigma, subkernel)
    arguments = as_arguments(logits, row_mask, col_mask, unmatched_logit)
    require_plain_numbers(tol, max_iter)
    return run(compute_value, *choose_solver(arguments, method, fraction=fraction, tol=tol, max_iter=max_iter))
