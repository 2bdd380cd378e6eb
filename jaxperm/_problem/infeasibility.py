"""Warnings for input that can be seen to have no matching: too few partners, or a line without an allowed pair."""

import jax
import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, SIDES, forbidden
from jaxperm._problem.sparse_input import in_range
from jaxperm._runtime.trees import map_arrays

_NAMES = {ROWS: "row", COLS: "column"}
_OPTIONS = {ROWS: "unmatched_rows", COLS: "unmatched_cols"}


def warn_if_infeasible(given: Arguments) -> None:
    if not _warn_of_surplus(given):
        _warn_of_empty_lines(given)


def _warn_of_surplus(given: Arguments) -> bool:
    """Whether it warned that more lines must be matched than the other side has. Traced weights do not hide that."""
    if given.unmatched_rows is None and given.unmatched_cols is None:
        return False
    for side in SIDES:
        unmatched = getattr(given, _OPTIONS[side])
        if not arrays.is_readable(unmatched):
            continue
        is_required = True if unmatched is None else np.asarray(unmatched) == forbidden(given.from_logits)
        fewest = (_copies(given, side, if_traced=False) * is_required).sum(-1)
        most = _copies(given, 1 - side, if_traced=True).sum(-1)
        fewest, most = np.broadcast_arrays(fewest, most)
        is_short = fewest > most
        if is_short.any():
            first = tuple(np.argwhere(is_short)[0])
            warn(
                f"no matching exists{first_of(is_short)}: {fewest[first]} {_NAMES[side]}s must be matched, to only "
                f"{most[first]} {_NAMES[1 - side]}s. The log-permanent is -inf, and a loss is inf with gradient 0. "
                f"Give {_OPTIONS[side]}, so that the surplus may stay unmatched.",
                UserWarning,
            )
            return True
    return False


def _copies(given: Arguments, side: int, if_traced: bool) -> np.ndarray:
    """`(..., n or m)` of each line, and 0 if it is masked. What is traced counts as its most, or as its least."""
    mask, counts = (given.col_mask, given.col_counts) if side == COLS else (given.row_mask, None)
    copies = np.ones(given.shape[side], np.int64)
    if counts is not None:
        copies = copies * (np.asarray(counts) if arrays.is_readable(counts) else if_traced * MAX_COPIES)
    if mask is not None:
        copies = copies * (np.asarray(mask) if arrays.is_readable(mask) else if_traced)
    return copies


def _warn_of_empty_lines(given: Arguments) -> None:
    """Such a line is usually padding. Traced input cannot be looked at, and passes."""
    if not arrays.is_readable(given) or 0 in given.shape:
        return
    if given.pattern is None:
        least, _ = arrays.extremes(given.weights)
        if least > given.absent:
            return

    masks = [_mask(given, side) for side in SIDES]
    for side, name in _NAMES.items():
        is_required = masks[side] & _must_be_matched(given, masks, side)
        if not is_required.any():
            continue
        is_empty = is_required & ~_has_partner(given, masks[1 - side], side)
        if is_empty.any():
            *matrix, line = np.argwhere(is_empty)[0].tolist()
            of_matrix = f" of matrix {matrix}" if matrix else ""
            warn(
                f"every pair of {name} {line}{of_matrix} is forbidden, so no matching "
                "exists: the log-permanent is -inf and the true marginals are 0. If it is padding, leave it out with "
                "row_mask and col_mask. If it may stay unmatched, give unmatched_rows and unmatched_cols.",
                UserWarning,
            )
            return


def _mask(given: Arguments, side: int) -> np.ndarray:
    """`Arguments.masks` for one side, on the host."""
    mask = given.col_mask if side == COLS else given.row_mask
    return np.broadcast_to(True if mask is None else np.asarray(mask), (*given.batch_shape, given.shape[side]))


def _must_be_matched(given: Arguments, masks: list[np.ndarray], side: int) -> np.ndarray:
    """It broadcasts against the side's lines. Without unmatched weights, the smaller side is matched in full."""
    unmatched = given.unmatched_rows, given.unmatched_cols
    if unmatched[side] is not None:
        return np.asarray(np.asarray(unmatched[side]) == forbidden(given.from_logits))
    if unmatched[1 - side] is not None:
        return np.asarray(True)
    copies = 1 if given.col_counts is None else np.asarray(given.col_counts)
    sizes = masks[ROWS].sum(-1, keepdims=True), (masks[COLS] * copies).sum(-1, keepdims=True)
    return np.asarray(sizes[side] <= sizes[1 - side])


def _has_partner(given: Arguments, other_mask: np.ndarray, side: int) -> np.ndarray:
    """Which lines of a side have an allowed pair with a line that the other side's mask keeps."""
    with jax.ensure_compile_time_eval():
        is_allowed = np.asarray(arrays.numpy_if_on_cpu(given.weights) > given.absent)
    if given.pattern is None:
        is_allowed = is_allowed & np.expand_dims(other_mask, -2 + side)
        return np.asarray(is_allowed.any(-1 - side))

    shape = (*given.batch_shape, *given.pair_shape)
    pattern = map_arrays(lambda index: np.broadcast_to(np.asarray(index), shape), given.pattern)
    is_inside = np.asarray(in_range(pattern))
    partners = np.where(is_inside, pattern.index(1 - side), 0)
    is_allowed = is_allowed & is_inside & np.take_along_axis(other_mask, partners, -1)

    *matrices, _ = np.nonzero(is_allowed)
    lines = np.asarray(pattern.index(side))[is_allowed]
    has_partner = np.zeros((*given.batch_shape, given.shape[side]), bool)
    has_partner[(*matrices, lines)] = True
    return has_partner
