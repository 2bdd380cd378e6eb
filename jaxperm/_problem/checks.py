"""What a caller gave becomes `Arguments`, or raises for whatever can be seen to be wrong with it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperm._problem import arrays, sparse_input
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.infeasibility import warn_if_infeasible
from jaxperm._problem.problem import COLS, MAX_COPIES, forbidden, present
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.trees import map_arrays


class _LineOptions(NamedTuple):
    """What the caller gave for each row or column."""

    row_mask: ArrayLike | None
    col_mask: ArrayLike | None
    unmatched_rows: ArrayLike | None
    unmatched_cols: ArrayLike | None
    col_counts: ArrayLike | None


def check_arguments(
    weights: MatrixLike,
    from_logits: bool,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    unmatched_rows: ArrayLike | None = None,
    unmatched_cols: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
    *,
    name: str = "weights",
) -> Arguments:
    """For weights or logits. Error messages call them `name`."""
    if not isinstance(from_logits, bool | np.bool_):
        raise TypeError(f"from_logits must be True or False, and static under jit; got {from_logits!r}")
    options = _LineOptions(row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    given = _convert(name, weights, bool(from_logits), options, forbidden(from_logits))
    dtype = arrays.working_dtype(given.weights)

    def reason(value: float) -> str:
        if value < 0:
            return "weights must be non-negative. If these are logarithms, pass from_logits=True"
        if np.isfinite(value):
            return f"that is beyond the range of {dtype}"
        return "a logit must be finite or -inf" if from_logits else "a weight must be finite"

    if from_logits:
        _check_entries(name, given, -np.inf, float(np.finfo(dtype).max), reason)
    else:
        _check_entries(name, given, 0.0, float(np.finfo(np.float64).max), reason)
        entries = given.weights, given.unmatched_rows, given.unmatched_cols
        if any(array is not None and _is_out_of_range(array, dtype) for array in entries):
            given = _in_logits(given)
    return _finish(given, dtype)


def check_costs(costs: MatrixLike, lines: tuple[ArrayLike | None, ...]) -> Arguments:
    """For costs, which become logits by their sign alone. `lines` are the fields of `_LineOptions`."""
    given = _convert("costs", costs, True, _LineOptions(*lines), np.inf)
    dtype = arrays.working_dtype(given.weights)
    _check_entries("costs", given, float(np.finfo(dtype).min), np.inf, lambda _: "a cost must be finite or +inf")
    negated = _map_entries(lambda array: -arrays.narrow(array, dtype), given)
    return _finish(negated, dtype)


def with_fraction(given: Arguments, fraction: ArrayLike) -> Arguments:
    """Bethe's own, a concrete 1, is stored as None."""
    fraction = arrays.as_option("fraction", fraction, given.batch_shape)
    arrays.check_range("fraction", fraction, lambda x: (x >= 0) & (x <= 1), "between 0 (Sinkhorn) and 1 (Bethe)")
    is_bethe = arrays.is_readable(fraction) and (np.asarray(fraction) == 1).all()
    return dataclasses.replace(given, fraction=None if is_bethe else arrays.narrow(fraction, given.weights.dtype))


def _convert(name: str, matrix: MatrixLike, from_logits: bool, options: _LineOptions, absent: float) -> Arguments:
    """Arrays whose types, shapes and indices agree, at the caller's precision and with their entries unchecked."""
    weights, pattern, listing = sparse_input.as_entries(name, matrix, absent)
    if pattern is None and weights.ndim < 2:
        raise ValueError(f"{name} must have shape (..., n, m), got {weights.shape}")
    n, m = weights.shape[-2:] if pattern is None else pattern.shape
    if any(jax.export.is_symbolic_dim(size) for size in (n, m, weights.shape[-1])):
        raise ValueError(
            f"jaxperm exports with a symbolic batch, but not with matrices of a symbolic size; got {weights.shape}. "
            "Pad them to a fixed size, and pass row_mask and col_mask"
        )
    given = Arguments(
        weights=weights,
        row_mask=arrays.as_mask("row_mask", options.row_mask, n),
        col_mask=arrays.as_mask("col_mask", options.col_mask, m),
        unmatched_rows=_as_line("unmatched_rows", options.unmatched_rows, n),
        unmatched_cols=_as_line("unmatched_cols", options.unmatched_cols, m),
        from_logits=from_logits,
        pattern=pattern,
        listing=listing,
        col_counts=_as_line("col_counts", options.col_counts, m),
    )
    _ = given.batch_shape  # raises where the shapes disagree
    return given if given.col_counts is None else _with_counts(given, given.col_counts)


def _as_line(name: str, value: ArrayLike | None, length: int) -> AnyArray | None:
    if value is None:
        return None
    line = arrays.as_array(name, value)
    if line.shape[-1:] not in [(), (1,), (length,)]:
        raise ValueError(f"{name} must broadcast to (..., {length}), got {line.shape}")
    return line


def _with_counts(given: Arguments, counts: AnyArray) -> Arguments:
    """A column without a copy is masked."""
    if counts.dtype == bool:
        raise TypeError("col_counts must hold integers, got bool; to leave columns out, pass col_mask")
    counts = arrays.without_derivatives(counts)
    shape = (*counts.shape[:-1], given.shape[COLS])
    mask = True if given.col_mask is None else given.col_mask
    if not arrays.is_readable(counts, mask):
        counts = arrays.broadcast_to(counts, shape)
        return dataclasses.replace(given, col_counts=counts, col_mask=(counts != 0) & mask)

    stated = np.broadcast_to(np.asarray(counts, float), shape)
    counts = np.where(np.asarray(mask), stated, 0)
    arrays.check_range("col_counts", counts, lambda x: (x >= 0) & (x == np.floor(x)), "a whole number, 0 or more")
    totals = counts.sum(-1)
    if (totals > MAX_COPIES).any():
        raise ValueError(f"col_counts must add up to at most {MAX_COPIES:,}, got {totals.max():,.0f}")
    is_masked = given.col_mask is not None or not counts.all()
    # A masked column keeps its count, as it does under a traced mask, so that both get the same method.
    stored = np.broadcast_to(np.fmin(np.fmax(stated, 0), MAX_COPIES), counts.shape).astype(np.int32)
    return dataclasses.replace(given, col_counts=stored, col_mask=counts > 0 if is_masked else None)


def _check_entries(name: str, given: Arguments, lowest: float, highest: float, reason: Callable[[float], str]) -> None:
    """Hold the weights of pairs and of unmatched lines within a closed range, wherever no mask leaves them out."""
    may_be_left_out = given.is_masked or _is_bcoo(given)
    if not may_be_left_out or arrays.is_readable(given.row_mask, given.col_mask, given.pattern):
        masks = given.pair_masks() if may_be_left_out else []
        stored = "" if given.pattern is None else "the stored "
        arrays.check_entries(stored + name, given.weights, masks, lowest, highest, reason)

    for field, unmatched, mask in (
        ("unmatched_rows", given.unmatched_rows, given.row_mask),
        ("unmatched_cols", given.unmatched_cols, given.col_mask),
    ):
        if unmatched is not None:
            arrays.check_entries(field, unmatched, [] if mask is None else [mask], lowest, highest, reason)


def _is_bcoo(given: Arguments) -> bool:
    return given.listing is not None and given.listing.source == "BCOO"


def _is_out_of_range(array: AnyArray, dtype: np.dtype) -> bool:
    """Whether concrete weights would overflow `dtype`, or be subnormal in it, which XLA reads as zero."""
    if array.dtype not in (np.float32, np.float64):
        return False
    is_wider = arrays.is_readable(array) and array.dtype.itemsize > dtype.itemsize
    if not (is_wider or isinstance(array, np.ndarray)):
        return False
    limits = np.finfo(dtype)
    least, greatest = arrays.extremes(array)
    if least >= float(limits.tiny) and greatest <= float(limits.max):
        return False
    values = np.asarray(array)
    is_positive_and_finite = (values > 0) & (values < np.inf)
    is_outside = (values < limits.tiny) | (values > limits.max)
    return bool((is_positive_and_finite & is_outside).any())


def _map_entries(function: Callable[[AnyArray], AnyArray], given: Arguments) -> Arguments:
    """Apply a function to the weights of pairs and of unmatched lines."""
    return dataclasses.replace(
        given,
        weights=function(given.weights),
        unmatched_rows=map_arrays(function, given.unmatched_rows),
        unmatched_cols=map_arrays(function, given.unmatched_cols),
    )


def _in_logits(given: Arguments) -> Arguments:
    """A BCOO's pairs stay weights for now, since its duplicates must add up first."""
    logits = dataclasses.replace(_map_entries(arrays.log, given), from_logits=True)
    if not _is_bcoo(given):
        return logits
    listing = dataclasses.replace(present(given.listing), needs_log=True)
    return dataclasses.replace(logits, weights=given.weights, listing=listing)


def _finish(given: Arguments, dtype: np.dtype) -> Arguments:
    given = _map_entries(lambda array: arrays.narrow(array, dtype), given)
    warn_if_infeasible(arrays.without_derivatives(given))
    return given
