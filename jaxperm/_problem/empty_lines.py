"""The warning for a row or column that has to be matched and has no allowed pair, which is usually padding."""

import jax
import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.diagnostics import warn
from jaxperm._problem.problem import COLS, ROWS, SIDES


def warn_of_empty_lines(given: Arguments) -> None:
    """Traced input cannot be looked at, and passes."""
    if not arrays.is_readable(given) or 0 in given.shape:
        return
    if given.pattern is None and arrays.extremes(given.weights)[0] > given.absent:
        return
    present = [_present(given, side) for side in SIDES]
    required = [present[side] & _must_be_matched(given, present, side) for side in SIDES]
    for side, name in ((ROWS, "row"), (COLS, "column")):
        if not required[side].any():
            continue
        is_empty = required[side] & ~_has_partner(given, present[1 - side], side)
        if is_empty.any():
            *matrix, line = np.argwhere(is_empty)[0].tolist()
            warn(
                f"every pair of {name} {line}{f' of matrix {matrix}' if matrix else ''} is forbidden, so no matching "
                "exists: the log-permanent is -inf and all marginals are 0. If it is padding, leave it out with "
                "row_mask and col_mask. If it may stay unmatched, give unmatched_rows and unmatched_cols.",
                UserWarning,
            )
            return


def _present(given: Arguments, side: int) -> np.ndarray:
    mask = (given.row_mask, given.col_mask)[side]
    return np.broadcast_to(True if mask is None else np.asarray(mask), (*given.batch_shape, given.shape[side]))


def _must_be_matched(given: Arguments, present: list[np.ndarray], side: int) -> np.ndarray:
    unmatched = given.unmatched_rows, given.unmatched_cols
    if unmatched[side] is not None:
        return np.asarray(unmatched[side]) == (-np.inf if given.from_logits else 0)
    if unmatched[1 - side] is not None:
        return np.asarray(True)
    copies = 1 if given.col_counts is None else np.asarray(given.col_counts)
    sizes = present[ROWS].sum(-1, keepdims=True), (present[COLS] * copies).sum(-1, keepdims=True)
    return sizes[side] <= sizes[1 - side]


def _has_partner(given: Arguments, partners: np.ndarray, side: int) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        is_allowed = np.asarray(arrays.on_host_if_near(given.weights) > given.absent)
    if given.pattern is None:
        return np.asarray((is_allowed & np.expand_dims(partners, -2 + side)).any(-1 - side))
    shape = (*given.batch_shape, *given.pair_shape)
    own, other = (np.broadcast_to(np.asarray(given.pattern.index(k)), shape) for k in (side, 1 - side))
    is_inside = (own >= 0) & (own < given.shape[side]) & (other >= 0) & (other < given.shape[1 - side])
    is_allowed = is_allowed & is_inside & np.take_along_axis(partners, np.where(is_inside, other, 0), -1)
    has_partner = np.zeros((*given.batch_shape, given.shape[side]), bool)
    has_partner[(*np.nonzero(is_allowed)[:-1], own[is_allowed])] = True
    return has_partner
