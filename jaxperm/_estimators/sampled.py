"""An unbiased estimate of the permanent by sequential importance sampling."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.proposal import Proposal, build_proposal, draw
from jaxperm._estimators.scaling import scale_by_support
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import as_count, as_key, is_readable
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import first_of, warn
from jaxperm._problem.problem import Edges, Problem, nan_unless
from jaxperm._runtime.batching import for_each_with_key
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import with_custom_jvp
from jaxperm._runtime.loops import repeat, while_loop
from jaxperm._runtime.settings import with_default_settings

# Draws are made this many at a time, which bounds the memory.
_CHUNK = 512
# With fewer effective samples the draws have missed the heavy matchings: see benchmarks/reliability.py.
LEAST_EFFECTIVE = 100


class Sampled(NamedTuple):
    """A random estimate of the true log-permanent.

    Attributes:
        log_permanent: `(...,)` the logarithm of an unbiased estimate of the permanent.
        standard_error: `(...,)` of that logarithm; inf if every draw ran into a dead end.
        effective_samples: `(...,)` how many equal draws the weighted ones are worth. Below about 100, the standard
            error is itself unreliable, and too small.
    """

    log_permanent: Array
    standard_error: Array
    effective_samples: Array


def _chances(edges: Edges, cols: Array, weights: Array) -> Edges:
    """The weighted sum, over draws `(count, n)`, of their pairs and of each line's chance to be unmatched.

    That chance is taken given the rest of the draw. A mere count would miss it where it is small.
    """
    (n, m), dot = edges.pairs.shape, functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    rows = jax.vmap(lambda own: jnp.full(m, n).at[own].set(jnp.arange(n), mode="drop"))(cols)

    def unmatched(edges: Edges, mates: Array, others: Array) -> Array:
        most = jnp.finfo(weights.dtype).max / (2 * max(n, m))
        odds = jnp.minimum(edges.pairs / jnp.maximum(edges.cols, jnp.finfo(weights.dtype).tiny), most)
        own = odds.at[jnp.arange(len(odds)), mates].get(mode="fill", fill_value=0)
        total = edges.rows + own + dot((others == len(odds)).astype(odds.dtype), odds.T)
        return dot(weights, edges.rows / jnp.where(total > 0, total, 1))

    pairs = jnp.zeros_like(edges.pairs).at[jnp.arange(n), cols].add(weights[:, None], mode="drop")
    return Edges(pairs, unmatched(edges, cols, rows), unmatched(edges.transposed(), rows, cols))


def average_draws(key: Array, proposal: Proposal, count: Any, edges: Edges | None = None) -> tuple[Any, ...]:
    """The log-permanent that `count` draws give, its standard error, and the effective samples.

    Last come the marginals, if the proposal's weights are given as `edges`.
    """
    dtype = proposal.odds.dtype
    chunk = min(_CHUNK, count) if isinstance(count, int) else _CHUNK

    def add_chunk(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Keeps the largest log-weight, and relative to it the sums of the weights, their squares and their choices."""
        index, top, first, second, counts = state
        cols, log_weights = draw(jax.random.fold_in(key, index), proposal, chunk)
        log_weights = jnp.where(index * chunk + jnp.arange(chunk) < count, log_weights, -jnp.inf)
        new_top = jnp.maximum(top, log_weights.max())
        decay, weights = jnp.exp(top - new_top), jnp.exp(log_weights - new_top)
        if edges is not None:
            counts = jax.tree.map(lambda old, new: decay * old + new, counts, _chances(edges, cols, weights))
        return index + 1, new_top, decay * first + weights.sum(), decay**2 * second + (weights**2).sum(), counts

    zero, counts = jnp.zeros((), dtype), jax.tree.map(jnp.zeros_like, edges)
    start, reads = (
        (jnp.int32(0), zero + jnp.finfo(dtype).min / 2, zero, zero, counts),
        (proposal, jax.random.key_data(key)),
    )
    if isinstance(count, int):
        last = repeat(-(-count // chunk), lambda _, state: add_chunk(state), start, reads=reads)
    else:
        last = while_loop(lambda state: state[0] * chunk < count, add_chunk, start, reads=reads)
    (_, top, first, second, counts), count = last, jnp.asarray(count, dtype)

    effective = jnp.minimum(first**2 / jnp.maximum(second, 1), count)
    variance = (count / effective - 1) / jnp.maximum(count - 1, 1)
    error = jnp.hypot(jnp.sqrt(variance), 1 / count)  # the draws cannot show matchings rarer than that
    marginals = jax.tree.map(lambda x: x / jnp.maximum(first, 1), counts)
    return proposal.shift + top + jnp.log(first / count), error, effective, marginals


def _estimate(key: Array, problem: Problem, num_samples: int) -> Sampled:
    scaled = scale_by_support(problem)[0]
    value, error, effective, _ = average_draws(key, build_proposal(scaled.weights), num_samples)
    value = scaled.restore(value)
    error = jnp.hypot(error, jnp.finfo(value.dtype).eps * jnp.abs(value))
    failure = nan_unless(~jnp.isnan(scaled.offset), value.dtype)
    return Sampled(value, *(jnp.where(jnp.isfinite(scaled.offset), x, failure) for x in (error, effective)))


def _estimate_each(num_samples: int, key: Array, problem: Problem) -> Sampled:
    n = problem.edges.pairs.shape[-1]
    estimate = functools.partial(_estimate, num_samples=num_samples)
    return for_each_with_key(estimate, key, problem, problem.batch_shape, n * max(n, 8 * _CHUNK))


def _no_derivative(*_: Any) -> Any:
    raise TypeError(
        "log_permanent_sampled has no derivative: differentiate estimate or log_permanent, "
        "or pass its input through jax.lax.stop_gradient"
    )


_estimate_all = with_custom_jvp(_estimate_each, _no_derivative)


@functools.partial(compiled, static_argnames="num_samples")
def _sampled(key: Array, arguments: Arguments, num_samples: int) -> Sampled:
    return _estimate_all(num_samples, key, arguments.square_problem())


@with_default_settings
def log_permanent_sampled(
    key: Array,
    weights: Any,
    num_samples: int = 4096,
    *,
    from_logits: bool = False,
    row_mask: Any = None,
    col_mask: Any = None,
) -> Sampled:
    """Estimate the true log-permanent of each square matrix, with a standard error that falls as 1/√num_samples.

    Matchings are drawn row by row from the Sinkhorn-scaled matrix, at O(n²) each. The memory does not grow with
    `num_samples`, which must be static under `jit`. The other arguments are those of `solve`. On concrete input it
    warns if fewer than 100 draws count, which is usual on large sparse matrices: use `estimate` for those.

    Example:
        >>> import jax, jax.numpy as jnp, jaxperm
        >>> result = jaxperm.log_permanent_sampled(jax.random.key(0), 1 - jnp.eye(12))
        >>> bool(abs(result.log_permanent - jnp.log(176_214_841)) < 4 * result.standard_error < 0.02)
        True
    """
    key = as_key(key)
    num_samples = as_count("num_samples", num_samples, 1, 2**30)
    arguments = check_arguments(weights, from_logits, row_mask, col_mask)
    arguments.require_square("log_permanent_sampled")
    result = _sampled(key, arguments, num_samples)
    if is_readable(result):
        # An error of 0 belongs to a matrix without a matching.
        starved = (np.asarray(result.effective_samples) < LEAST_EFFECTIVE) & (np.asarray(result.standard_error) > 0)
        if starved.any():
            warn(
                f"fewer than {LEAST_EFFECTIVE} effective samples on {starved.sum()} of {starved.size} matrices"
                f"{first_of(starved)}, so the standard error cannot be trusted. "
                "Use jaxperm.estimate, or raise num_samples."
            )
    return result
