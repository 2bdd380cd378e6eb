"""Soft assignments as layers of a model: the marginals, and their logarithms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._bethe.derivatives import fixed_point
from jaxperm._bethe.logs import log_beliefs
from jaxperm._estimators.exact import exact_log_beliefs, exact_value_and_beliefs
from jaxperm._input.arguments import Arguments
from jaxperm._input.checks import check_arguments
from jaxperm._input.options import Options, check_options, checked
from jaxperm._input.padding import Padding, pad
from jaxperm._input.problem import COLS, ROWS, SIDES, nan_unless
from jaxperm._learning.methods import is_exact
from jaxperm._transforms.settings import compiled, with_default_settings


class LogMarginals(NamedTuple):
    """Log-probabilities. Each is -inf only for what cannot happen, and a masked line is unmatched for certain.

    Attributes:
        pairs: `(..., n, m)` that row i is matched to column j; `(..., e)` for a `Sparse` or BCOO matrix.
        unmatched_rows: `(..., n)` that row i stays unmatched.
        unmatched_cols: `(..., m)` that column j does.
    """

    pairs: Array
    unmatched_rows: Array
    unmatched_cols: Array


def _prepare(caller: str, arguments: Arguments, method: Any, *solver_options: Any) -> tuple[Padding, Options | None]:
    """What to solve, and the solver's options; None stands for the exact method."""
    exact, options = is_exact(method, arguments.shape, arguments.fraction), check_options(arguments, *solver_options)
    arguments.require_room_for_results(caller)
    if exact:
        arguments.require_dense('method="exact"')
    padding = pad(arguments, options, allowed=not exact)
    return padding, None if exact else padding.options(options)


@compiled
def _marginals(arguments: Arguments, options: Options | None) -> tuple[Array, Array]:
    problem = arguments.problem()
    if options is None:
        return arguments.publish(problem, exact_value_and_beliefs(problem)[1].pairs), jnp.bool_(True)
    point = fixed_point(problem, options, "beliefs")
    return arguments.publish(problem, point.beliefs.pairs), point.converged


@jax.jit
def _log_marginals(arguments: Arguments, options: Options | None) -> tuple[LogMarginals, Array]:
    problem = arguments.problem().in_logits()
    logs, converged = (
        (exact_log_beliefs(problem), jnp.bool_(True)) if options is None else log_beliefs(problem, options)
    )
    lines: Any = logs[1:]
    if not logs.has_slack:
        never = nan_unless(problem.total(jnp.isnan(logs.pairs)) == 0, logs.pairs.dtype)[..., None] - jnp.inf
        lines = tuple(jnp.broadcast_to(never, (*problem.batch_shape, size)) for size in problem.shape)
    rows, cols = (lines[side][..., : arguments.shape[side]] for side in SIDES)
    return LogMarginals(arguments.publish(problem, logs.pairs, -jnp.inf), rows, cols), converged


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
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction)
    padding, options = _prepare("marginals", arguments, method, tol, max_iter, damping, init)
    return padding.crop_pairs(checked(*_marginals(padding.arguments, options)))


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
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction)
    padding, options = _prepare("log_marginals", arguments, method, tol, max_iter, damping, init)
    pairs, rows, cols = checked(*_log_marginals(padding.arguments, options))
    return LogMarginals(padding.crop_pairs(pairs), padding.crop_line(rows, ROWS), padding.crop_line(cols, COLS))
