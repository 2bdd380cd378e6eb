"""The true permanent and marginals, by whichever means suits the matrix."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.log_domain import beliefs_and_duals
from jaxperm._bp.outputs import Outputs
from jaxperm._estimators.estimate.frontier import TAPE_BYTES
from jaxperm._estimators.estimate.means import Found, estimate_one
from jaxperm._estimators.exact.api import exact_value_and_beliefs
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import check_stopping
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.layouts import layout_of, shifted
from jaxperm._problem.problem import COLS, ROWS, Edges, Pattern, Problem, nan_unless, per_matrix, present
from jaxperm._runtime.batching import for_each_with_key, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, no_tangent, with_custom_jvp
from jaxperm._runtime.settings import with_default_settings

# The exact sum takes about a second at these sizes: the side of a square matrix, and else n m 2^min(n, m).
_MAX_EXACT_SIDE, _MAX_EXACT_WORK = 22, 2**27
_MAX_SIDE = 2**16  # a state has a bit for each line of the smaller side
_MAX_WIDTH, _LEAST_WIDTH = 2**18, 8
_GUIDING_FRACTION, _GUIDING_TOL = 0.5, 1e-3


class Estimate(NamedTuple):
    """An estimate of the true distribution over matchings.

    Attributes:
        log_permanent: `(...,)` the logarithm of an unbiased estimate of the permanent.
        standard_error: `(...,)` of that logarithm. It is 0 where the result is exact. It is inf where the estimate
            failed, and the other fields then hold belief propagation's at a fraction of ½.
        marginals: `(..., n, m)` the probability that row i is matched to column j; `(..., e)` for a `Sparse` or BCOO.
    """

    log_permanent: Array
    standard_error: Array
    marginals: Array


def _is_cheap(problem: Problem) -> bool:
    n, m = problem.shape
    return min(n, m) <= _MAX_EXACT_SIDE and (not problem.edges.has_slack or n * m * 2 ** min(n, m) <= _MAX_EXACT_WORK)


def _transposed(problem: Problem) -> Problem:
    if problem.pattern is None:
        return problem.with_edges(problem.edges.transposed())
    pattern, (pairs, rows, cols) = problem.pattern, problem.edges
    return dataclasses.replace(
        problem, edges=Edges(pairs, cols, rows), pattern=Pattern(pattern.cols, pattern.rows, pattern.shape[::-1])
    )


def _guided(problem: Problem, messages: Array) -> tuple[Problem, Edges, Array]:
    """One balanced matrix as weights scaled by its duals, its beliefs, and what the scaling took from its value."""
    # The rounds' floor under 1 − B keeps the scaled weight of a certain pair in range.
    logs, duals = beliefs_and_duals(problem, messages, math.log(jnp.finfo(messages.dtype).eps))
    logits = shifted(layout_of(problem), problem.edges, *duals)
    weights, beliefs = jax.tree.map(jnp.exp, (logits, logs))
    if not logits.has_slack:
        weights, beliefs = (Edges(edges.pairs, *map(jnp.zeros_like, duals)) for edges in (weights, beliefs))
    return Problem(weights, False, problem.pattern), beliefs, duals[ROWS].sum() + duals[COLS].sum()


@functools.partial(compiled, static_argnums=0)
def _by_chance(width: int, key: Array, problem: Problem) -> Found:
    """For a problem in logits with no more columns than rows."""
    batch, dtype = problem.batch_shape, problem.edges.pairs.dtype
    problem = dataclasses.replace(
        problem, fraction=jnp.full_like(problem.total(problem.edges.pairs), _GUIDING_FRACTION)
    )
    # Beliefs only guide the search: it is unbiased whether they have converged or not.
    point = fixed_point(
        problem, check_stopping(_GUIDING_TOL, None, dtype, (), problem.pattern is not None), Outputs(rescaled=True)
    )
    (logits, messages, offset), exists = present(point.rescaled), jnp.isfinite(point.value)
    logits, messages = jax.tree.map(lambda x: jnp.where(per_matrix(exists, x), x, 0), (logits, messages))
    scaled, beliefs, shift = over_items(_guided, len(batch))(problem.with_edges(logits), messages)
    beliefs = jax.tree.map(lambda x: jnp.where(per_matrix(exists, x), x, 0), beliefs)

    def one(key: Array, item: tuple[Problem, Edges]) -> Any:
        return estimate_one(key, *item, width)

    value, error, marginals = for_each_with_key(one, key, (scaled, beliefs), batch, TAPE_BYTES)
    succeeded = exists & jnp.isfinite(value) & (error < jnp.inf)
    poison = nan_unless(~jnp.isnan(point.value), dtype)
    return Found(
        jnp.where(succeeded, offset + (shift + value), point.value),
        jnp.where(succeeded, error, jnp.where(exists, jnp.inf, poison)),
        jax.tree.map(
            lambda x, y: jnp.where(per_matrix(succeeded, x), x, y) + per_matrix(poison, x), marginals, beliefs
        ),
    )


def _by_chance_jvp(width: int, primals: tuple[Array, Problem], tangents: tuple[Any, Problem]) -> Any:
    result, problem = _random_estimate(width, *primals), primals[1]
    direction = dense_tangent(tangents[1].edges, problem.edges)
    gradient = result.marginals if problem.edges.has_slack else Edges(result.marginals.pairs)

    return result, no_tangent(result)._replace(log_value=problem.dot(_final(None, gradient, problem.edges), direction))


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(
        "beyond the size that it sums exactly, estimate has a first derivative of log_permanent and no other: "
        "differentiate jaxperm.marginals, or pass Estimate.marginals through jax.lax.stop_gradient"
    )


_final = with_custom_jvp(lambda _, gradient, edges: gradient, _refuse)


@jax.custom_jvp
def _without_derivative(marginals: Array, value: Array) -> Array:
    """JAX does not tell which results of a function are used.

    It drops the others, so the refusal waits until it runs.
    """
    return marginals


@_without_derivative.defjvp
@with_default_settings
def _without_derivative_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    @with_default_settings
    def forwards(_: Any, x: Array) -> Array:
        return nan_unless(x != x, x.dtype)  # `jax.jvp` runs this whether or not it is used

    def backwards(_: Any, x: Array) -> Array:
        return jax.pure_callback(lambda x: _refuse() if x.any() else x, x, x, vmap_method="expand_dims")

    anchor = jnp.ones_like(primals[0]) * per_matrix(tangents[1], primals[0])
    return primals[0], lax.custom_linear_solve(lambda x: x, anchor, forwards, backwards)


_random_estimate = with_custom_jvp(_by_chance, _by_chance_jvp)


@functools.partial(compiled, static_argnames="width")
def _estimate(key: Array, arguments: Arguments, width: int) -> Estimate:
    listed = arguments.problem().in_logits()
    if _is_cheap(listed):
        value, beliefs = exact_value_and_beliefs(listed)
        return Estimate(value, nan_unless(~jnp.isnan(value), value.dtype), arguments.publish(listed, beliefs.pairs))
    n, m = listed.shape
    is_full = listed.pattern is None or n * m <= 4 * listed.pair_shape[0]
    problem = listed.dense() if is_full else listed
    value, error, (pairs, *_) = _random_estimate(width, key, problem if m <= n else _transposed(problem))
    pairs = pairs.mT if m > n and problem.pattern is None else pairs
    return Estimate(value, error, arguments.publish(listed, listed.gather(pairs, 0) if is_full else pairs))


@with_default_settings
def estimate(
    key: Array,
    weights: Any,
    width: int = 4096,
    *,
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
) -> Estimate:
    """The true log-permanent of each matrix, its standard error, and the true marginals.

    A small matrix is summed exactly, and a large well-mixed one by independent draws. Any other is summed row by row
    over the sets of columns in use. That is exact while `width` has room for all such sets, and beyond that they are
    thinned at random, without bias. The gradient in the logits is the marginals, which have no derivative themselves.

    Args:
        key: one random key for the whole batch.
        weights: `(..., n, m)`, or a `Sparse`, BCOO or SciPy matrix.
        width: how many states to keep, static under `jit`. The time grows in proportion, and the error falls about as
            its square root. The other arguments are those of `solve`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxperm
        >>> band = jnp.eye(30) + jnp.eye(30, k=1) + jnp.eye(30, k=-1)
        >>> result = jaxperm.estimate(jax.random.key(0), band)
        >>> print(f"{result.log_permanent:.3f} {result.standard_error}")  # the Fibonacci number 1,346,269
        14.113 0.0
    """
    key, width = arrays.as_key(key), arrays.as_count("width", width, 1, _MAX_WIDTH)
    arguments = check_arguments(weights, from_logits, row_mask, col_mask, unmatched_rows, unmatched_cols)
    arguments.require_room_for_results("estimate")
    if min(arguments.shape) > _MAX_SIDE:
        raise ValueError(
            f"estimate stops at {_MAX_SIDE:,} on the smaller side, since each state lists all those lines; got "
            f"{arguments.shape}. Split the matrix into its blocks, or use log_permanent"
        )
    result = _estimate(key, arguments, max(width, _LEAST_WIDTH))
    if arrays.is_traced(arguments) and not _is_cheap(jax.eval_shape(Arguments.problem, arguments)):
        result = result._replace(marginals=_without_derivative(result.marginals, result.log_permanent))
    if arrays.is_readable(result) and (failed := np.asarray(result.standard_error) == np.inf).any():
        warn(
            f"estimate failed on {failed.sum()} of {failed.size} matrices{first_of(failed)}: every state died in half "
            "of the runs or more, or too few draws counted. Their standard error is inf, and the other fields are "
            "belief propagation's. Raise width."
        )
    return result
