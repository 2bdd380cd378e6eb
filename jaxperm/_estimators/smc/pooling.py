"""The permanent of one matrix, from independent particle filters that run one after another to bound the memory.

The estimate is the mean weight of all N particles. Let a_p be the share of the total weight that descends from
particle p of the first step. These shares are nearly independent (Chan and Lai, 2013), so

    V = (Σ a_p² − 1/N) N / (N − 1)

estimates the variance of the estimate, relative to the estimate's own square. V cannot exceed 1, however poor the
estimate is. For a log-normal estimate, the variance of the logarithm is −log(1 − V), which has no such limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._estimators.smc.particle_filter import Particles, run_filter
from jaxperm._estimators.smc.proposal import build_proposal
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.trees import map_arrays

_MAX_PARTICLES = 4096  # of one filter
_MAX_ENTRIES = 2**24  # of one filter, over all its particles and lines
# With fewer effective samples the standard error is too small too often: see benchmarks/reliability.py.
MIN_EFFECTIVE_SAMPLES = 10
_DIVISION_ERROR = 8  # in units of the last place. A GPU's division is approximate, so x / x need not be 1

Tally = Callable[[Problem, Particles, Array], Edges]  # a function of `marginals.py`


class _Sums(NamedTuple):
    """Over the filters so far, with the weights relative to the largest."""

    filters: Array  # () how many are done
    log_largest: Array  # ()
    weights: Array  # ()
    squares: Array  # () of the weight that descends from each particle of the first step
    edges: Edges | None


def numbers_per_particle(scaled: Problem) -> int:
    """A filter holds a few arrays with this many for each particle."""
    n, m = scaled.shape[::-1] if _is_better_transposed(scaled) else scaled.shape
    return 2 * n + m


def most_particles(scaled: Problem) -> int:
    """Of one filter. A thin matrix is small beside its particles, so it gets more filters of fewer."""
    return max(1, min(_MAX_PARTICLES, _MAX_ENTRIES // numbers_per_particle(scaled)))


def sample_permanent(
    key: Array, scaled: Problem, beliefs: Edges, particles: int, filters: int | Array, tally: Tally | None
) -> RandomEstimate:
    """For one dense matrix of a `Guide`. There are marginals if a `tally` is given.

    If every particle runs into a dead end, the value is -inf, the error is inf, and the marginals are the beliefs.
    """
    if _is_better_transposed(scaled):
        return sample_permanent(key, scaled.transposed(), beliefs.transposed(), particles, filters, tally).transposed()

    proposal = build_proposal(scaled, beliefs)
    is_one_filter = isinstance(filters, int) and filters == 1

    def add_filter(last: _Sums) -> _Sums:
        own_key = key if is_one_filter else jax.random.fold_in(key, last.filters)  # which takes 0.2 s to compile
        new = run_filter(own_key, proposal, particles)
        log_largest = jnp.maximum(last.log_largest, new.log_weights.max())
        decay = jnp.exp(last.log_largest - log_largest)
        weights = jnp.exp(new.log_weights - log_largest)
        by_origin = jnp.zeros_like(weights).at[new.origins].add(weights)
        edges = last.edges
        if tally is not None:
            edges = map_arrays(lambda old, own: decay * old + own, edges, tally(scaled, new, weights))
        return _Sums(
            filters=last.filters + 1,
            log_largest=log_largest,
            weights=decay * last.weights + by_origin.sum(),
            squares=decay**2 * last.squares + (by_origin**2).sum(),
            edges=edges,
        )

    zero = jnp.zeros((), proposal.odds.dtype)
    no_edges = None if tally is None else map_arrays(jnp.zeros_like, beliefs)
    start = _Sums(jnp.int32(0), zero + jnp.finfo(zero.dtype).min / 2, zero, zero, no_edges)
    sums = repeat(filters, lambda _, last: add_filter(last), start, reads=(proposal, jax.random.key_data(key)))
    return _summarise(sums, particles * jnp.maximum(sums.filters, 1).astype(zero.dtype), beliefs)


def _is_better_transposed(scaled: Problem) -> bool:
    """The filter takes the lines of the smaller side in turn. Ordering the others could need more than the matrix."""
    n, m = scaled.shape
    return n > m and scaled.counts is None


def effective_samples(standard_error: Array, samples: int) -> Array:
    """The effective sample size at which importance sampling has this error: Var log = 1 / effective − 1 / samples."""
    return 1 / (standard_error**2 + 1 / samples)


def _summarise(sums: _Sums, samples: Array, beliefs: Edges) -> RandomEstimate:
    has_survivor = sums.weights > 0
    total = jnp.where(has_survivor, sums.weights, 1)
    concentration = jnp.where(has_survivor, sums.squares / total**2, 1)  # Σ a_p²
    relative_variance = jnp.clip((samples * concentration - 1) / jnp.maximum(samples - 1, 1), 0, 1)
    has_one_origin = concentration > 1 - _DIVISION_ERROR * jnp.finfo(total.dtype).eps
    variance = jnp.where(has_one_origin, jnp.inf, -jnp.log1p(-relative_variance))

    marginals = sums.edges
    if marginals is not None:
        marginals = map_arrays(lambda x, belief: jnp.where(has_survivor, x / total, belief), marginals, beliefs)
    return RandomEstimate(
        log_value=sums.log_largest + jnp.log(sums.weights / samples),
        standard_error=jnp.sqrt(variance + 1 / samples**2),  # the samples cannot show matchings rarer than 1 / N
        marginals=marginals,
    )
