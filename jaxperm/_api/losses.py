"""Losses for learning with matchings: one value for each example, not reduced."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._api import methods
from jaxperm._api.assignments import as_assignment, require_matching
from jaxperm._api.matching import log_prob
from jaxperm._assignment.max_weight import max_weight_matching
from jaxperm._bp.entropy import derivative_in_fraction
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments, check_costs
from jaxperm._problem.config import Config, check_config, require_plain_numbers
from jaxperm._problem.diagnostics import checked
from jaxperm._problem.padding import pad_for
from jaxperm._problem.problem import Edges, Problem, nan_unless, per_matrix
from jaxperm._runtime.batching import over_batch
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, is_constant, no_tangent, with_custom_jvp
from jaxperm._runtime.loops import only_if
from jaxperm._runtime.settings import with_default_settings

_HEADROOM = 2.0**-24  # a logit within this share of the dtype's largest number could overflow in a sum


@with_default_settings
def matching_loss(
    logits: Any,
    assignment: Any,
    *,
    method: str = "bethe",
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
    col_counts: Any = None,
    fraction: Any = 1.0,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Array:
    """The negative log-likelihood of a known assignment: `log per exp(logits) − Σ_i logits[i, assignment[i]]`.

    With Bethe the loss and its gradient are 0 once the assignment leads by enough, as with a hinge loss. Use
    `fraction=0.8` or `method="exact"` where calibrated probabilities matter.
    An assignment through a forbidden pair has loss inf.

    Args:
        logits: `(..., n, m)`.
        assignment: `(..., n)` integers: row i's column, or -1 for a row that may stay unmatched. Masked rows are
            ignored. The other arguments are those of `Matching`.

    Raises:
        ValueError: if a concrete assignment is not a matching. A traced one gives NaN for its example alone.

    Example:
        >>> import jax.numpy as jnp, jaxperm
        >>> print(f"{jaxperm.matching_loss(jnp.zeros((3, 3)), [2, 0, 1], method='exact'):.3f}")  # log 3!
        1.792
    """
    arguments = check_arguments(
        logits, True, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction, col_counts, name="logits"
    )
    assignment = as_assignment(assignment, arguments)
    require_plain_numbers(tol, max_iter)
    config = check_config(arguments, method, tol, max_iter)
    padding = pad_for(config, arguments, assignment)
    require_matching(assignment, padding)
    return checked(*log_prob(padding.arguments, config, padding.assignment(assignment), as_loss=True))


@with_default_settings
def set_loss(
    costs: Any,
    temperature: Any = 1.0,
    *,
    method: str = "bethe",
    row_mask: Any = None,
    col_mask: Any = None,
    unmatched_rows: Any = None,
    unmatched_cols: Any = None,
    col_counts: Any = None,
    fraction: Any = 1.0,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Array:
    """A soft Hungarian loss for unordered targets: `−T log per exp(−costs / T)`.

    It rises to the optimal assignment's cost as T falls. Its gradient is the marginals in the costs, and minus the
    entropy in T.

    Like any entropic loss it is biased, unless T is small beside the costs between neighbouring targets. On squared
    distances in the unit square, descent at the default T draws even a perfect prediction into one point. Lower T, or
    subtract half of each set's loss against itself, as the second example does.

    Args:
        costs: `(..., n, m)` between predictions and targets; +inf forbids a pair, as does a sparse matrix that does
            not list it.
        temperature: positive, broadcast to the batch.
        unmatched_rows: the cost of leaving each row out, such as a detector's "no object", broadcast to `(..., n)`.
        unmatched_cols: likewise, `(..., m)`. With one of the two given, the other side is matched in full. With
            neither, the smaller side is. The other arguments are those of `Matching`.

    Example:
        >>> import jaxperm
        >>> print(f"{jaxperm.set_loss([[4.0, 1.0], [2.0, 5.0]], temperature=0.01):.3f}")  # 1 + 2
        3.000
        >>> import jax, jax.numpy as jnp
        >>> def loss(x, y):
        ...     return jaxperm.set_loss(((x[:, None] - y[None]) ** 2).sum(-1))
        >>> def unbiased(x, y):
        ...     return loss(x, y) - (loss(x, x) + loss(y, y)) / 2
        >>> points = jax.random.uniform(jax.random.key(0), (16, 2))
        >>> [bool(jnp.abs(jax.grad(f)(points, points)).max() < 1e-3) for f in (loss, unbiased)]
        [False, True]
    """
    given = check_costs(costs, (row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts), fraction)
    temperature = arrays.as_positive("temperature", temperature, given.weights.dtype)
    arrays.broadcast_batches(costs=given.batch_shape, temperature=temperature.shape)
    require_plain_numbers(tol, max_iter)
    config = check_config(given, method, tol, max_iter)
    return checked(*_free_energy(None, config, *_broadcast(pad_for(config, given, temperature).arguments, temperature)))


@compiled
def _broadcast(gains: Arguments, temperature: Array) -> tuple[Problem, Array]:
    batch = jnp.broadcast_shapes(gains.batch_shape, temperature.shape)
    gains = dataclasses.replace(gains, weights=jnp.broadcast_to(gains.weights, (*batch, *gains.pair_shape)))
    # XLA reads a subnormal temperature as 0, so its bits tell whether it is positive.
    bits = lax.bitcast_convert_type(temperature, jnp.int32 if temperature.dtype == jnp.float32 else jnp.int64)
    temperature = jnp.where(temperature > 0, temperature, jnp.finfo(temperature.dtype).tiny) + nan_unless(
        (bits > 0) & (temperature < jnp.inf), temperature.dtype
    )
    return gains.problem(), jnp.broadcast_to(temperature, batch)


def _cooled(gains: Problem, temperature: Array) -> tuple[Problem, Array]:
    """The logits, and the part of the total gain that was left out of them so that they would not overflow."""
    too_large, prices = _too_large(gains, temperature), None
    if not arrays.is_readable(too_large) or np.asarray(too_large).any():
        prices = _prices(gains, too_large)
    return _divided(gains, temperature, prices)


@compiled
def _too_large(gains: Problem, temperature: Array) -> Array:
    limit = _HEADROOM * jnp.finfo(temperature.dtype).max * temperature
    return gains.total(jax.tree.map(lambda x: (jnp.abs(x) > per_matrix(limit, x)) & (x > -jnp.inf), gains.edges)) > 0


@compiled
def _prices(gains: Problem, chosen: Array) -> tuple[Edges, Array]:
    return over_batch(_less_prices, (lax.stop_gradient(gains), chosen), chosen.ndim)


@compiled
def _divided(gains: Problem, temperature: Array, prices: tuple[Edges, Array] | None) -> tuple[Problem, Array]:
    rest, offset = prices or (lax.stop_gradient(gains.edges), jnp.zeros_like(temperature))

    def divide(gain: Array, rest: Array) -> Array:
        scale = per_matrix(temperature, gain)
        is_allowed = rest / lax.stop_gradient(scale) != -jnp.inf
        moving = jnp.where(is_allowed, gain - lax.stop_gradient(jnp.where(jnp.isfinite(gain), gain, 0)) + rest, 0)
        return jnp.where(is_allowed, moving / scale, -jnp.inf)

    return gains.with_edges(jax.tree.map(divide, gains.edges, rest)), offset


def _less_prices(inputs: tuple[Problem, Array]) -> tuple[Edges, Array]:
    """For the chosen matrices of a stack, gains that are 0 in the best matching and no more elsewhere."""
    gains, chosen = inputs

    def reduce(unchanged: tuple[Edges, Array]) -> tuple[Edges, Array]:
        best = max_weight_matching(gains)[0]
        rest = jax.tree.map(lambda x, kept: jnp.where(kept, 0, jnp.minimum(x, 0)), best.logits, best.chosen)
        applies = chosen & best.feasible
        return jax.tree.map(lambda a, b: jnp.where(per_matrix(applies, a), a, b), (rest, best.offset), unchanged)

    return only_if(chosen.any(), reduce, (gains.edges, jnp.zeros_like(chosen, gains.edges.pairs.dtype)), reads=inputs)


def _free_energy_alone(_: None, config: Config, gains: Problem, temperature: Array) -> tuple[Array, Array]:
    problem, offset = _cooled(gains, temperature)
    value, converged = methods.value(problem, config)
    return -temperature * value - offset, converged


def _free_energy_jvp(_: None, primals: tuple[Config, Problem, Array], tangents: tuple[Config, Problem, Array]) -> Any:
    """The chain rule would get the derivative in T as a small difference of terms as large as costs / T."""
    config, gains, temperature = primals
    problem, offset = _cooled(gains, temperature)
    by_gain, by_temperature = tangents[1:]
    if is_constant(by_temperature):
        value, beliefs, converged = methods.value_and_beliefs(problem, config)
        tangent = jnp.zeros_like(value)
    else:
        value, beliefs, entropy, converged = methods.with_entropy(problem, config)
        tangent = -entropy * by_temperature
    if not is_constant(by_gain.edges):
        tangent -= problem.dot(beliefs, dense_tangent(by_gain.edges, beliefs))
    if by_gain.fraction is not None and not is_constant(by_gain.fraction):
        tangent -= temperature * derivative_in_fraction(problem, beliefs) * by_gain.fraction
    return (-temperature * value - offset, converged), (tangent, no_tangent(converged))


_free_energy = with_custom_jvp(_free_energy_alone, _free_energy_jvp)
