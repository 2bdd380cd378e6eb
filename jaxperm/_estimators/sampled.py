"""An unbiased estimate of the permanent by sequential importance sampling.

For N draws from `proposal.py`, with importance weights w:

    per W ≈ Σ w / N        effective sample size  ESS = (Σ w)² / Σ w²        Var log ≈ (N / ESS − 1) / (N − 1)
"""

import functools
import math
from typing import NamedTuple, NoReturn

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
from jaxperm._problem.sparse import MatrixLike
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.batching import for_each_with_key
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import with_custom_jvp
from jaxperm._runtime.loops import repeat, while_loop
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

# Draws are made this many at a time, which bounds the memory.
_CHUNK = 512
# With fewer effective samples the draws have missed the heavy matchings: see benchmarks/reliability.py.
MIN_EFFECTIVE_SAMPLES = 100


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


class ImportanceSample(NamedTuple):
    """The result for one matrix."""

    log_value: Array  # ()
    standard_error: Array  # ()
    effective_samples: Array  # ()
    marginals: Edges | None


class _Sums(NamedTuple):
    """Over the draws so far, with the weights relative to the largest."""

    chunks: Array  # () how many are done
    log_largest: Array  # ()
    weights: Array  # () Σ w
    squares: Array  # () Σ w²
    choices: Edges | None  # Σ w for each pair, and for each unmatched line


def importance_sample(
    key: Array, proposal: Proposal, count: int | Array, edges: Edges | None = None
) -> ImportanceSample:
    """Average `count` draws. There are marginals if the proposal's weights are given as `edges`."""
    dtype = proposal.odds.dtype
    chunk = min(_CHUNK, count) if isinstance(count, int) else _CHUNK

    def add_chunk(last: _Sums) -> _Sums:
        cols, log_weights = draw(jax.random.fold_in(key, last.chunks), proposal, chunk)
        log_weights = jnp.where(last.chunks * chunk + jnp.arange(chunk) < count, log_weights, -jnp.inf)
        log_largest = jnp.maximum(last.log_largest, log_weights.max())
        decay = jnp.exp(last.log_largest - log_largest)
        weights = jnp.exp(log_weights - log_largest)
        choices = last.choices
        if edges is not None:
            choices = map_arrays(lambda old, new: decay * old + new, choices, _weighted_choices(edges, cols, weights))
        return _Sums(
            chunks=last.chunks + 1,
            log_largest=log_largest,
            weights=decay * last.weights + weights.sum(),
            squares=decay**2 * last.squares + (weights**2).sum(),
            choices=choices,
        )

    zero = jnp.zeros((), dtype)
    start = _Sums(jnp.int32(0), zero + jnp.finfo(dtype).min / 2, zero, zero, map_arrays(jnp.zeros_like, edges))
    reads = (proposal, jax.random.key_data(key))
    if isinstance(count, int):
        sums = repeat(math.ceil(count / chunk), lambda _, last: add_chunk(last), start, reads=reads)
    else:
        sums = while_loop(lambda last: last.chunks * chunk < count, add_chunk, start, reads=reads)
    return _summarise(sums, jnp.asarray(count, dtype), proposal.shift)


def _summarise(sums: _Sums, count: Array, shift: Array) -> ImportanceSample:
    effective_samples = jnp.minimum(sums.weights**2 / jnp.maximum(sums.squares, 1), count)
    variance = (count / effective_samples - 1) / jnp.maximum(count - 1, 1)
    return ImportanceSample(
        log_value=shift + sums.log_largest + jnp.log(sums.weights / count),
        standard_error=jnp.hypot(jnp.sqrt(variance), 1 / count),  # the draws cannot show matchings rarer than that
        effective_samples=effective_samples,
        marginals=map_arrays(lambda x: x / jnp.maximum(sums.weights, 1), sums.choices),
    )


def _weighted_choices(edges: Edges, cols: Array, weights: Array) -> Edges:
    """The weighted sum, over draws `(count, n)`, of their pairs and of each line's probability of being unmatched."""
    n, m = edges.pairs.shape
    rows = jax.vmap(lambda own: jnp.full(m, n).at[own].set(jnp.arange(n), mode="drop"))(cols)
    return Edges(
        jnp.zeros_like(edges.pairs).at[jnp.arange(n), cols].add(weights[:, None], mode="drop"),
        _weighted_unmatched_rows(edges, cols, rows, weights),
        _weighted_unmatched_rows(edges.transposed(), rows, cols, weights),
    )


def _weighted_unmatched_rows(edges: Edges, col_of_row: Array, row_of_col: Array, weights: Array) -> Array:
    """Rao–Blackwellised: the probability is taken given the rest of the draw. A count would miss it where it is small.

    Given the other rows, a row may stay unmatched, keep its column, or take one that is free.
    """
    n, m = edges.pairs.shape
    limits = jnp.finfo(weights.dtype)
    odds = jnp.minimum(edges.pairs / jnp.maximum(edges.cols, limits.tiny), limits.max / (2 * max(n, m)))
    own_odds = odds.at[jnp.arange(n), col_of_row].get(mode="fill", fill_value=0)
    free_odds = jnp.matmul((row_of_col == n).astype(odds.dtype), odds.T, precision=lax.Precision.HIGHEST)
    total = edges.rows + own_odds + free_odds
    return jnp.matmul(weights, edges.rows / jnp.where(total > 0, total, 1), precision=lax.Precision.HIGHEST)


def _sample_one(num_samples: int, key: Array, problem: Problem) -> Sampled:
    scaled, _, _ = scale_by_support(problem)
    sample = importance_sample(key, build_proposal(scaled.weights), num_samples)
    value = scaled.restore(sample.log_value)
    error = jnp.hypot(sample.standard_error, jnp.finfo(value.dtype).eps * jnp.abs(value))

    exists = jnp.isfinite(scaled.offset)
    zero_or_nan = nan_unless(~jnp.isnan(scaled.offset), value.dtype)
    return Sampled(
        log_permanent=value,
        standard_error=jnp.where(exists, error, zero_or_nan),
        effective_samples=jnp.where(exists, sample.effective_samples, zero_or_nan),
    )


def _sample_each(num_samples: int, key: Array, problem: Problem) -> Sampled:
    n = problem.edges.pairs.shape[-1]
    sample_one = functools.partial(_sample_one, num_samples)
    return for_each_with_key(sample_one, key, problem, problem.batch_shape, n * max(n, 8 * _CHUNK))


def _refuse_derivative(*_: object) -> NoReturn:
    raise TypeError(
        "log_permanent_sampled has no derivative: differentiate estimate or log_permanent, "
        "or pass its input through jax.lax.stop_gradient"
    )


_sample_without_derivative = with_custom_jvp(_sample_each, _refuse_derivative)


@functools.partial(compiled, static_argnames="num_samples")
def _sampled(key: Array, arguments: Arguments, num_samples: int) -> Sampled:
    return _sample_without_derivative(num_samples, key, arguments.square_problem())


@with_default_settings
def log_permanent_sampled(
    key: Array,
    weights: MatrixLike,
    num_samples: int = 4096,
    *,
    from_logits: bool = False,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
) -> Sampled:
    """Estimate the true log-permanent of each square matrix, with a standard error that falls as 1/√num_samples.

    Matchings are drawn row by row from the Sinkhorn-scaled matrix, at O(n²) each. On concrete input it warns if fewer
    than 100 draws count, which is usual on large sparse matrices: use `estimate` for those.

    Args:
        key: one random key for the whole batch.
        weights: `(..., n, n)` non-negative matrices, or a `Sparse`, BCOO or SciPy matrix, which is made dense. Leading
            axes are a batch.
        num_samples: the number of draws for each matrix, static under `jit`. The memory does not grow with it.
        from_logits: whether `weights` holds logarithms; -inf then forbids a pair.
        row_mask: `(..., n)` booleans. The result is that of the submatrix, whatever the padding holds.
        col_mask: `(..., n)` booleans, which must keep as many columns as `row_mask` keeps rows.

    Returns:
        A `Sampled`, with the log-permanent, its standard error and the effective sample size, each `(...,)`.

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
        _warn_of_few_effective_samples(result)
    return result


def _warn_of_few_effective_samples(result: Sampled) -> None:
    has_matching = np.asarray(result.standard_error) > 0  # without one, the error is 0
    too_few = (np.asarray(result.effective_samples) < MIN_EFFECTIVE_SAMPLES) & has_matching
    if too_few.any():
        warn(
            f"fewer than {MIN_EFFECTIVE_SAMPLES} effective samples on {too_few.sum()} of {too_few.size} matrices"
            f"{first_of(too_few)}, so the standard error cannot be trusted. "
            "Use jaxperm.estimate, or raise num_samples."
        )
