"""Gram matrices of the permanent kernel, and their repair. `gram_blocks.py` computes the entries."""

from __future__ import annotations  # so that `help` shows the aliases by name

from collections.abc import Iterable

import numpy as np
from jax.sharding import Mesh

from jaxperm._api.gram_blocks import BlockSolver, KernelParameters
from jaxperm._api.point_sets import PointSets, as_point_sets, as_unmatched_logit, check_pairing
from jaxperm._api.similarities import Subkernel
from jaxperm._bp.converged.config import require_plain_numbers
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.diagnostics import warn, warn_unconverged
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import choose_solver

_QUIET_SECONDS = 2.0


@with_default_settings
def gram(
    xs: ArrayLike | Iterable[ArrayLike],
    ys: ArrayLike | Iterable[ArrayLike] | None = None,
    sigma: float = 1.0,
    normalize: bool = True,
    *,
    log: bool = False,
    subkernel: Subkernel | None = None,
    method: str = "bethe",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    unmatched: float | None = None,
    fraction: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> np.ndarray:
    """The permanent kernel between all pairs of sets, as a NumPy array for `SVC(kernel="precomputed")`.

    It works on the host, so not under `jit` or `grad`. The result need not be positive semidefinite: see `nearest_psd`.

    Args:
        xs: `(sets, n, d)`, or a list of `(n_k, d)` sets, which are padded to the largest.
        ys: `(other_sets, m, d)`, or a list of `(m_k, d)` sets. The default is `xs`, and then only half is computed.
        sigma: one positive number, the width of the Gaussian similarity `exp(−|x − y|² / 2σ²)` of two points.
        normalize: divide by `sqrt(k(x, x) k(y, y))`, in the log domain. Sets of unequal size then need `unmatched`.
        log: return the logarithms.
        subkernel: replaces the Gaussian, and σ with it. It takes two points `(d,)` and gives their log-similarity.
        method: "bethe" for belief propagation, or "exact" for the true result if the smaller side is at most 26. "auto"
            is exact up to 8 × 8, unless you give an option of belief propagation.
        mesh: this process's devices to spread each block over.
        progress: show a progress bar. The default does so once a run has taken two seconds.
        unmatched: one number, the weight at which any point may stay unmatched, such as 1. Without it, the smaller of
            two sets is matched in full.
        fraction: one number from 0, Sinkhorn's scaling, to the default of 1, which is Bethe's approximation.
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, as a plain number.
            The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, as a plain number. The default is 100 for each line
            of the smaller side, and at least 5,000.

    Returns:
        `(sets, other_sets)` in float64: the kernel between each set of `xs` and each of `ys`.

    Raises:
        ValueError: if sets of unequal size are to be normalised without `unmatched`.

    Example:
        >>> import jaxperm
        >>> sets = [[[0.0], [1.0]], [[1.0], [0.0]], [[0.0], [3.0]]]
        >>> print(jaxperm.gram(sets).round(2))
        [[1.   1.   0.14]
         [1.   1.   0.14]
         [0.14 0.14 1.  ]]
    """
    if arrays.is_traced(xs, ys, sigma, unmatched, fraction):
        raise TypeError("gram runs on the host and cannot be traced: under jit, grad or vmap, use log_kernel")
    if not (progress is None or isinstance(progress, bool)):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    left = as_point_sets("xs", xs)
    right = left if ys is None else as_point_sets("ys", ys)
    if not (left.set_count and right.set_count):
        return np.empty((left.set_count, right.set_count))

    scale = check_pairing(left.points, right.points, sigma, subkernel)
    if normalize and unmatched is None:
        _require_equal_sizes(left, right)
    require_plain_numbers(tol, max_iter)
    blank = np.broadcast_to(np.zeros((), scale.dtype), _largest_shape(left, right, normalize))
    unmatched_logit = as_unmatched_logit(unmatched)
    largest = Arguments(blank, None, None, unmatched_logit, unmatched_logit, from_logits=True)  # like every block
    pair_solver, largest = choose_solver(largest, method, fraction=fraction, tol=tol, max_iter=max_iter)
    parameters = KernelParameters(scale, unmatched_logit, largest.fraction)
    _require_scalars(parameters)

    is_symmetric = ys is None
    pair_count = _count_pairs(left, right, is_symmetric, normalize)
    if progress is False:
        from tqdm import tqdm
    else:
        from tqdm.auto import tqdm  # importing it looks for a notebook's widgets, and warns without them

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(desc="gram", total=pair_count, unit="pair", delay=delay, disable=progress is False) as bar:
        solver = BlockSolver(parameters, subkernel, pair_solver, mesh, bar)
        log_gram = _symmetric_log_gram(solver, left) if is_symmetric else _rectangular_log_gram(solver, left, right)
        if normalize and is_symmetric:
            _normalize_in_place(log_gram, log_gram.diagonal(), log_gram.diagonal())
        elif normalize:
            _normalize_in_place(log_gram, solver.diagonal(left), solver.diagonal(right))
    warn_unconverged(solver.unconverged, pair_count)
    return log_gram if log else _exp_in_place(log_gram)


@with_default_settings
def nearest_psd(matrix: ArrayLike) -> np.ndarray:
    """The positive semidefinite matrix nearest to a square one in the Frobenius norm: negative eigenvalues become 0.

    A classifier's test kernel must get the same repair as its training kernel: docs/api.md has the recipe.

    Args:
        matrix: `(n, n)` finite numbers. Only its symmetric part counts.

    Returns:
        `(n, n)` a symmetric NumPy array in float64.

    Example:
        >>> import jaxperm
        >>> print(jaxperm.nearest_psd([[1.0, 2.0], [2.0, 1.0]]).round(2))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    square = np.asarray(arrays.as_array("matrix", matrix), np.float64)
    if square.ndim != 2 or square.shape[0] != square.shape[1]:
        raise ValueError(f"matrix must be square, got shape {square.shape}")
    arrays.check_range("matrix", square, np.isfinite, "finite")
    eigenvalues, eigenvectors = np.linalg.eigh((square + square.T) / 2)
    factor: np.ndarray = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
    nearest: np.ndarray = factor @ factor.T
    return nearest


def _require_equal_sizes(left: PointSets, right: PointSets) -> None:
    """A small set has more matchings with a large set than with itself, so its similarity could far exceed 1."""
    sizes = np.concatenate([left.sizes, right.sizes])
    if sizes.min() < sizes.max():
        raise ValueError(
            f"the sets have from {sizes.min()} to {sizes.max()} points, and normalising sets of unequal size gives no "
            "kernel. Pass unmatched=1.0, which lets any point stay unmatched with that weight"
        )


def _require_scalars(parameters: KernelParameters) -> None:
    for name, number in parameters._asdict().items():
        if np.ndim(number):
            raise ValueError(f"{name} must be one number, got shape {number.shape}")


def _largest_shape(left: PointSets, right: PointSets, normalize: bool) -> tuple[int, int]:
    """Of the matrices to solve. Normalising compares each set with itself too."""
    n = left.points_per_set
    m = right.points_per_set
    return (max(n, m), max(n, m)) if normalize else (n, m)


def _count_pairs(left: PointSets, right: PointSets, is_symmetric: bool, normalize: bool) -> int:
    if is_symmetric:
        return _triangle_size(left.set_count)
    with_themselves = left.set_count + right.set_count if normalize else 0
    return left.set_count * right.set_count + with_themselves


def _symmetric_log_gram(solver: BlockSolver, sets: PointSets) -> np.ndarray:
    log_gram = np.empty((sets.set_count, sets.set_count))
    for block in solver.entries(sets, sets, _triangle_size(sets.set_count), _triangle_indices):
        log_gram[block.rows, block.cols] = block.log_kernel
        log_gram[block.cols, block.rows] = block.log_kernel
    return log_gram


def _rectangular_log_gram(solver: BlockSolver, left: PointSets, right: PointSets) -> np.ndarray:
    log_gram = np.empty((left.set_count, right.set_count))
    for block in solver.entries(left, right, log_gram.size, lambda k: np.divmod(k, right.set_count)):
        log_gram[block.rows, block.cols] = block.log_kernel
    return log_gram


def _triangle_size(side: int) -> int:
    return side * (side + 1) // 2


def _triangle_indices(k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The k-th entry of the lower triangle, row by row and with the diagonal."""
    row = ((np.sqrt(8 * k + 1) - 1) / 2).astype(np.int64)
    return row, k - row * (row + 1) // 2


def _normalize_in_place(log_gram: np.ndarray, left_diagonal: np.ndarray, right_diagonal: np.ndarray) -> None:
    """Divide by sqrt(k(x, x) k(y, y)). A row at a time, which spares a second matrix."""
    left_log_norms = left_diagonal / 2
    right_log_norms = right_diagonal / 2
    if not (np.isfinite(left_log_norms).all() and np.isfinite(right_log_norms).all()):
        raise ValueError("a set has similarity 0 to itself, so the kernel cannot be normalised: pass normalize=False")
    for row, log_norm in zip(log_gram, left_log_norms, strict=True):
        row -= log_norm + right_log_norms


def _exp_in_place(log_gram: np.ndarray) -> np.ndarray:
    largest = log_gram.max()
    if largest > np.log(np.finfo(log_gram.dtype).max):
        raise OverflowError(f"the kernel reaches exp({largest:.0f}), beyond float64: pass log=True or normalize=True")
    if not np.log(np.finfo(np.float32).tiny) < largest < np.log(np.finfo(np.float32).max):
        warn(
            f"the kernel's largest entry is exp({largest:.0f}), outside the range of float32, in which "
            "scikit-learn's SVC keeps it: pass normalize=True, or log=True and subtract a constant before np.exp",
            RuntimeWarning,
        )
    np.exp(log_gram, out=log_gram)
    return log_gram
