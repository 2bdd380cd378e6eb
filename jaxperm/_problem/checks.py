"""What a caller gave becomes `Arguments`, or raises for whatever can be seen to be wrong with it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxperm._problem import arrays, sparse
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.empty_lines import warn_of_empty_lines
from jaxperm._problem.problem import COLS, MAX_COPIES, forbidden

_ENTRIES = ("weights", "unmatched_rows", "unmatched_cols")


def check_arguments(
    weights: Any,
    from_logits: bool,
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
    fraction: Any = 1.0,
    col_counts: Any = None,
    *,
    name: str = "weights",
) -> Arguments:
    """For weights or logits."""
    if not isinstance(from_logits, bool | np.bool_):
        raise TypeError(f"from_logits must be True or False, and static under jit; got {from_logits!r}")
    lines = (row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts)
    given = _convert(name, weights, bool(from_logits), lines, forbidden(from_logits))
    dtype = arrays.working_dtype(given.weights)

    def reason(value: float) -> str:
        if value < 0:
            return "weights must be non-negative. If these are logarithms, pass from_logits=True"
        if np.isfinite(value):
            return f"that is beyond the range of {dtype}"
        return "a logit must be finite or -inf" if from_logits else "a weight must be finite"

    limits = (-np.inf, float(np.finfo(dtype).max)) if from_logits else (0.0, float(np.finfo(np.float64).max))
    entries = _checked_entries(name, given, limits, reason)
    if not from_logits and any(_is_beyond(array, dtype) for array in entries.values()):
        logs = {field: arrays.log(array) for field, array in entries.items()}
        if given.listing is not None and given.listing.source == "BCOO":
            logs["weights"] = given.weights
            given = dataclasses.replace(given, listing=dataclasses.replace(given.listing, needs_log=True))
        given, entries = dataclasses.replace(given, from_logits=True), logs
    return _finish(given, entries, dtype, fraction)


def check_costs(costs: Any, lines: tuple[Any, ...], fraction: Any) -> Arguments:
    """For costs, which become logits by their sign alone. `lines` are the masks, unmatched costs and counts."""
    given = _convert("costs", costs, True, lines, np.inf)
    dtype = arrays.working_dtype(given.weights)
    entries = _checked_entries(
        "costs", given, (float(np.finfo(dtype).min), np.inf), lambda _: "a cost must be finite or +inf"
    )
    return _finish(given, {field: -arrays.narrow(array, dtype) for field, array in entries.items()}, dtype, fraction)


def check_fraction(fraction: Any, dtype: np.dtype, batch: tuple[int, ...]) -> AnyArray | None:
    """None for Bethe's own."""
    fraction = arrays.as_option("fraction", fraction, batch)
    arrays.check_range("fraction", fraction, lambda x: (x >= 0) & (x <= 1), "between 0 (Sinkhorn) and 1 (Bethe)")
    return (
        None if arrays.is_readable(fraction) and (np.asarray(fraction) == 1).all() else arrays.narrow(fraction, dtype)
    )


def _convert(name: str, weights: Any, from_logits: bool, lines: tuple[Any, ...], absent: float) -> Arguments:
    """Arrays whose types, shapes and indices agree, at the caller's precision and with their entries unchecked."""
    weights, pattern, listing = sparse.as_entries(name, weights, absent)
    if pattern is None and weights.ndim < 2:
        raise ValueError(f"{name} must have shape (..., n, m), got {weights.shape}")
    n, m = weights.shape[-2:] if pattern is None else pattern.shape
    if any(map(jax.export.is_symbolic_dim, (n, m, weights.shape[-1]))):
        raise ValueError(
            f"jaxperm exports with a symbolic batch, but not with matrices of a symbolic size; got {weights.shape}. "
            "Pad them to a fixed size, and pass row_mask and col_mask"
        )
    masks = arrays.as_mask("row_mask", lines[0], n), arrays.as_mask("col_mask", lines[1], m)
    unmatched = _as_line("unmatched_rows", lines[2], n), _as_line("unmatched_cols", lines[3], m)
    arguments = Arguments(
        weights, *masks, *unmatched, from_logits, pattern, listing, None, _as_line("col_counts", lines[4], m)
    )
    _ = arguments.batch_shape  # raises where the shapes disagree
    return arguments if arguments.col_counts is None else _with_counts(arguments, arguments.col_counts)


def _with_counts(given: Arguments, counts: AnyArray) -> Arguments:
    """A column without a copy is masked."""
    if counts.dtype == bool:
        raise TypeError("col_counts must hold integers, got bool; to leave columns out, pass col_mask")
    shape, mask = (*counts.shape[:-1], given.shape[COLS]), given.col_mask
    if not arrays.is_readable(counts, mask):
        counts = arrays.broadcast_to(counts, shape)
        return dataclasses.replace(given, col_counts=counts, col_mask=(counts != 0) & (True if mask is None else mask))
    counts = np.where(True if mask is None else np.asarray(mask), np.broadcast_to(np.asarray(counts, float), shape), 0)
    arrays.check_range("col_counts", counts, lambda x: (x >= 0) & (x == np.floor(x)), "a whole number, 0 or more")
    if (counts.sum(-1) > MAX_COPIES).any():
        raise ValueError(f"col_counts must add up to at most {MAX_COPIES:,}, got {counts.sum(-1).max():,.0f}")
    is_masked = mask is not None or not counts.all()
    return dataclasses.replace(given, col_counts=counts.astype(np.int32), col_mask=counts > 0 if is_masked else None)


def _as_line(name: str, value: Any, length: int) -> AnyArray | None:
    if value is None:
        return None
    line = arrays.as_array(name, value)
    if line.shape[-1:] not in [(), (1,), (length,)]:
        raise ValueError(f"{name} must broadcast to (..., {length}), got {line.shape}")
    return line


def _checked_entries(
    name: str, given: Arguments, limits: tuple[float, float], reason: Callable[[float], str]
) -> dict[str, AnyArray]:
    entries = {field: getattr(given, field) for field in _ENTRIES if getattr(given, field) is not None}
    masks = {"weights": _pair_masks(given), "unmatched_rows": [given.row_mask], "unmatched_cols": [given.col_mask]}
    names = {"weights": name if given.pattern is None else f"the stored {name}"}
    for field, array in entries.items():
        kept = [mask for mask in masks[field] if mask is not None]
        arrays.check_entries(names.get(field, field), array, kept, *limits, reason)
    return entries


def _pair_masks(given: Arguments) -> list[Any]:
    """Which pairs count, as arrays that broadcast against the weights. They are traced if that cannot be told."""
    masks, pattern = (given.row_mask, given.col_mask), given.pattern
    if pattern is None:
        return [
            None if mask is None else mask[..., :, None] if k == 0 else mask[..., None, :]
            for k, mask in enumerate(masks)
        ]
    is_bcoo = given.listing is not None and given.listing.source == "BCOO"
    if not (given.is_masked or is_bcoo) or not arrays.is_readable(masks, pattern):
        return [*masks, pattern] if given.is_masked or is_bcoo else []
    kept = [sparse.in_range(pattern)]
    for side, mask in enumerate(masks):
        if mask is not None and mask.shape[-1]:
            index = np.broadcast_to(
                np.clip(pattern.index(side), 0, mask.shape[-1] - 1), given.batch_shape + given.pair_shape
            )
            kept.append(np.take_along_axis(np.broadcast_to(mask, given.batch_shape + mask.shape[-1:]), index, -1))
    return kept


def _finish(given: Arguments, entries: dict[str, AnyArray], dtype: np.dtype, fraction: Any) -> Arguments:
    narrowed: dict[str, Any] = {field: arrays.narrow(array, dtype) for field, array in entries.items()}
    given = dataclasses.replace(given, **narrowed, fraction=check_fraction(fraction, dtype, given.batch_shape))
    warn_of_empty_lines(given)
    return given


def _is_beyond(array: AnyArray, dtype: np.dtype) -> bool:
    """Whether concrete weights would overflow `dtype`, or be subnormal in it, which XLA reads as zero."""
    is_wider = arrays.is_readable(array) and array.dtype.itemsize > dtype.itemsize
    if not ((is_wider or isinstance(array, np.ndarray)) and array.dtype in (np.float32, np.float64)):
        return False
    limits = np.finfo(dtype)
    least, greatest = arrays.extremes(array)
    if least >= float(limits.tiny) and greatest <= float(limits.max):
        return False
    array = np.asarray(array)
    return bool(((array > 0) & (array < np.inf) & ((array < limits.tiny) | (array > limits.max))).any())
