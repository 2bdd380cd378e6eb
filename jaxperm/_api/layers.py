"""Soft assignments as layers of a model: the marginals, and their logarithms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._api import methods
from jaxperm._bp.log_domain import log_beliefs
from jaxperm._estimators.exact.api import exact_log_beliefs
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import Config, check_config
from jaxperm._problem.diagnostics import checked
from jaxperm._problem.padding import Padding, pad_for
from jaxperm._problem.problem import COLS, ROWS, SIDES, Edges, Problem, nan_unless
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.settings import with_default_settings


class LogMarginals(NamedTuple):
    """Log-probabilities. Each is -inf only for what cannot happen, and a masked line is unmatched for certain.

    Attributes:
        pairs: `(..., n, m)` that row i is matched to column j; `(..., e)` for a `Sparse` or BCOO matrix.
        unmatched_rows: `(..., n)` that row i stays unmatched.
        unmatched_cols: `(..., m)` that column j does; with counts, that any one copy of it does.
    """

    pairs: Array
    unmatched_rows: Array
    unmatched_cols: Array


def _prepare(caller: str, arguments: Arguments, *options: Any) -> tuple[Padding, Config]:
    config = check_config(arguments, *options)
    arguments.require_room_for_results(caller)
    padding = pad_for(config, arguments)
    return padding, padding.config(config)


def _marginals(arguments: Arguments, config: Config) -> tuple[Array, Array]:
    problem = arguments.problem()
    _, beliefs, converged = methods.value_and_beliefs(problem, config)
    return arguments.publish_beliefs(problem, beliefs), converged


def _log_marginals(arguments: Arguments, config: Config) -> tuple[LogMarginals, Any]:
    problem = arguments.problem().in_logits()
    if config.is_exact:
        return _publish_logs(arguments, problem, exact_log_beliefs(problem, config.copies)), np.True_
    logs, converged = log_beliefs(problem, config)
    return _publish_logs(arguments, problem, logs), converged


@compiled
def _publish_logs(arguments: Arguments, problem: Problem, logs: Edges) -> LogMarginals:
    lines: Any = logs[1:]
    if not logs.has_slack:
        never = nan_unless(problem.total(jnp.isnan(logs.pairs)) == 0, logs.pairs.dtype)[..., None] - jnp.inf
        lines = tuple(jnp.broadcast_to(never, (*problem.batch_shape, size)) for size in problem.shape)
    rows, cols = (lines[side][..., : arguments.shape[side]] for side in SIDES)
    pairs = logs.pairs
    if problem.counts is not None:
        pairs += problem.broadcast(jnp.log(problem.counts.astype(pairs.dtype)), COLS)
    return LogMarginals(arguments.publish(problem, pairs, -jnp.inf), rows, cols)


@with_default_settings
def marginals(
    weights: Any,
    *,
    method: str = "bethe",
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
    col_counts: Any = None,
    fraction: Any = 1.0,
    tol: Any = None,
    max_iter: Any = None,
    damping: Any = 0.0,
    init: Any = None,
) -> Array:
    """The belief that row i is matched to column j: `(..., n, m)` gives `(..., n, m)`.

    A row or column falls short of 1 by the belief that it is unmatched. Derivatives come from the fixed point, in
    both modes. At the default `fraction` of 1 the beliefs of a peaked matrix are often a hard assignment, with
    derivative 0, so give `fraction=0.8` to train through them. `method="exact"` gives the true marginals, up to 26 on
    the smaller side. The other arguments are those of `solve`.

    Example:
        >>> import jaxperm
        >>> print(jaxperm.marginals([[1.0, 3.0]]).round(2))
        [[0.25 0.75]]
    """
    arguments = check_arguments(
        weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction, col_counts
    )
    padding, config = _prepare("marginals", arguments, method, tol, max_iter, damping, init)
    return padding.crop_pairs(checked(*_marginals(padding.arguments, config)))


@with_default_settings
def log_marginals(
    weights: Any,
    *,
    method: str = "bethe",
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
    col_counts: Any = None,
    fraction: Any = 1.0,
    tol: Any = None,
    max_iter: Any = None,
    damping: Any = 0.0,
    init: Any = None,
) -> LogMarginals:
    """The logarithms of `marginals`, and of the probabilities that each row and each column stays unmatched.

    They are computed in the log domain, so that a cross-entropy on them is finite and pulls even on a confidently
    wrong prediction. docs/numerics.md says how exact they are far below `tol`. The arguments are those of `marginals`.

    Example:
        >>> import jaxperm
        >>> logs = jaxperm.log_marginals([[200.0]], from_logits=True, unmatched_rows=0.0, unmatched_cols=0.0)
        >>> print(f"{logs.unmatched_rows[0]:.1f}")  # the probability is e^-200
        -200.0
    """
    arguments = check_arguments(
        weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction, col_counts
    )
    padding, config = _prepare("log_marginals", arguments, method, tol, max_iter, damping, init)
    pairs, rows, cols = checked(*_log_marginals(padding.arguments, config))
    return LogMarginals(padding.crop_pairs(pairs), padding.crop_line(rows, ROWS), padding.crop_line(cols, COLS))
