"""Warnings for input that can be seen to have no matching: too few partners, or a line without an allowed pair."""

import functools

import jax
import numpy as np

from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, SIDES, forbidden

_NAMES = {ROWS: "row", COLS: "column"}
_OPTIONS = {ROWS: "unmatched_rows", COLS: "unmatched_cols"}


def warn_if_infeasible(given: Arguments) -> None:
    if message := _surplus(given) or _empty_line(given):
        warn(message, UserWarning)


def warn_if_unassigned(given: Arguments, assignments: AnyArray) -> None:
    """For `(*draws, ..., n)` results. All -1 is no matching if some line needs a partner, but it is a valid index."""
    if not arrays.is_readable(given, assignments) or not assignments.size:
        return
    is_empty = (np.asarray(assignments) < 0).all(-1).reshape(-1, *given.batch_shape)[0]
    if not is_empty.any():
        return
    has_required = [_required_copies(given, side).any(-1) for side in SIDES]
    has_failed = is_empty & (has_required[ROWS] | has_required[COLS])
    if not has_failed.any() or _surplus(given) or _empty_line(given):  # those two have had their warning
        return
    missing = [name for name in _OPTIONS.values() if getattr(given, name) is None]
    if len(missing) == 1:
        advice = f"Give {missing[0]} too: without it, that side must be matched in full."
    elif missing:
        advice = "Give both unmatched_rows and unmatched_cols: with only one, the other side must be matched in full."
    else:
        advice = "Make unmatched_rows and unmatched_cols finite, so that every row and column may stay unmatched."
    warn(
        f"no matching exists{first_of(has_failed)}, because some rows or columns compete for too few allowed partners. "
        f"Every row's column is therefore -1, which as an index would mean the last column. {advice}",
        UserWarning,
    )


def _surplus(given: Arguments) -> str | None:
    """A message if more lines must be matched than the other side has. Traced weights do not hide that."""
    if given.unmatched_rows is None and given.unmatched_cols is None:
        return None
    for side in SIDES:
        fewest = _required_copies(given, side).sum(-1)
        most = _copies(given, 1 - side, if_traced=True).sum(-1)
        fewest, most = np.broadcast_arrays(fewest, most)
        is_short = fewest > most
        if is_short.any():
            first = tuple(np.argwhere(is_short)[0])
            return (
                f"no matching exists{first_of(is_short)}: {fewest[first]} {_NAMES[side]}s must be matched, to only "
                f"{most[first]} {_NAMES[1 - side]}s. A loss is then inf with a gradient of 0, and the probabilities "
                f"are meaningless. Give {_OPTIONS[side]}, so that the surplus may stay unmatched."
            )
    return None


def _required_copies(given: Arguments, side: int) -> np.ndarray:
    """Of each line, those that are known to need a partner. Without unmatched weights, the smaller side's all do."""
    copies, unmatched = _copies(given, side, if_traced=False), getattr(given, _OPTIONS[side])
    if not arrays.is_readable(unmatched):
        return np.zeros_like(copies)
    if unmatched is not None:
        return np.asarray(copies * (np.asarray(unmatched) == forbidden(given.from_logits)))
    if getattr(given, _OPTIONS[1 - side]) is not None:
        return copies
    others = _copies(given, 1 - side, if_traced=False)
    return np.asarray(copies * (copies.sum(-1, keepdims=True) <= others.sum(-1, keepdims=True)))


def _copies(given: Arguments, side: int, if_traced: bool) -> np.ndarray:
    """`(..., n or m)` of each line, and 0 if it is masked. What is traced counts as its most, or as its least."""
    mask, counts = (given.col_mask, given.col_counts) if side == COLS else (given.row_mask, None)
    copies = np.ones(given.shape[side], np.int64)
    if counts is not None:
        copies = copies * (np.asarray(counts) if arrays.is_readable(counts) else if_traced * MAX_COPIES)
    if mask is not None:
        copies = copies * (np.asarray(mask) if arrays.is_readable(mask) else if_traced)
    return copies


def _empty_line(given: Arguments) -> str | None:
    """A message for a line without an allowed pair, which is usually padding. Traced input cannot be looked at."""
    if not arrays.is_readable(given) or 0 in given.shape:
        return None
    if given.pattern is None:
        least, _ = arrays.extremes(given.weights)
        if least > given.absent:
            return None

    with jax.ensure_compile_time_eval():
        is_allowed = np.asarray(arrays.numpy_if_cheap(given.weights) > given.absent)
    is_allowed = functools.reduce(np.logical_and, given.pair_masks(), is_allowed)
    for side, name in _NAMES.items():
        is_required = _required_copies(given, side) > 0
        if not is_required.any():
            continue
        is_empty = is_required & ~_has_pair(given, is_allowed, side)
        if is_empty.any():
            *matrix, line = np.argwhere(is_empty)[0].tolist()
            of_matrix = f" of matrix {matrix}" if matrix else ""
            return (
                f"every pair of {name} {line}{of_matrix} is forbidden, so no matching "
                "exists: the log-permanent is -inf and the true marginals are 0. If it is padding, leave it out with "
                "row_mask and col_mask. If it may stay unmatched, give unmatched_rows and unmatched_cols."
            )
    return None


def _has_pair(given: Arguments, is_allowed: np.ndarray, side: int) -> np.ndarray:
    if given.pattern is None:
        return np.asarray(is_allowed.any(-1 - side))
    *matrices, _ = np.nonzero(is_allowed)
    lines = np.broadcast_to(np.asarray(given.pattern.index(side)), is_allowed.shape)[is_allowed]
    has_pair = np.zeros((*given.batch_shape, given.shape[side]), bool)
    has_pair[(*matrices, lines)] = True
    return has_pair
