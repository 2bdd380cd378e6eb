"""Calls of each public function, and of each method behind them, on logits. `accelerator.py` checks and times these."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from jaxperm import Matching

SIZE = 12
LOGITS: dict[str, Any] = {"from_logits": True}
SOFT: dict[str, Any] = {"from_logits": True, "fraction": 0.8}
SLACK: dict[str, Any] = {"unmatched_rows": -1.0, "unmatched_cols": 0.0}


class Case(NamedTuple):
    function: Callable[[Array], Any]
    limit: float = 5e-3  # of the largest difference from float64, in a result and in its gradient
    has_gradient: bool = True
    is_jitted: bool = True
    shape: tuple[int, ...] = (16, SIZE, SIZE)


def stack_of_logits(shape: tuple[int, ...]) -> np.ndarray:
    """From well mixed to peaked along the first axis."""
    scales = np.geomspace(0.5, 5, shape[0])[:, None, None]
    return (scales * np.random.default_rng(0).normal(size=shape)).astype(np.float32)


def _banded(x: Array) -> jaxperm.Sparse:
    """The five middle diagonals."""
    n = x.shape[-1]
    rows, cols = np.nonzero(np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 2)
    return jaxperm.Sparse(x[:, rows, cols], rows, cols, (n, n))


def _too_large_to_sum(x: Array) -> Array:
    """One 24 × 24 matrix, on which `estimate` has to sample."""
    return jnp.block([[x[0], x[1]], [x[2], x[3]]])


def _share_of_draws(logits: Array | jaxperm.Sparse) -> Array:
    return jax.nn.one_hot(Matching(logits).sample(jax.random.key(0), (2048,)), logits.shape[-1]).mean(0)


def _sampled(logits: Array | jaxperm.Sparse, num_samples: int = 4096) -> Array:
    return jaxperm.log_permanent_sampled(jax.random.key(0), logits, num_samples, **LOGITS).log_permanent


def _starved_gradient(x: Array) -> Array:
    """Eight samples are too few for marginals, so chains give those. The mean over copies of the matrix is steady."""
    return jax.grad(lambda x: _sampled(x, 8).sum())(jnp.broadcast_to(x, (256, *x.shape[1:]))).mean(0)


def _distribution(x: Array) -> Array:
    matching = Matching(x, fraction=0.8)
    return (
        matching.entropy() + matching.log_prob(np.arange(SIZE)) + matching.kl_divergence(Matching(x / 2, fraction=0.8))
    )


# Random results differ between precisions by their own noise, so their limits are wider. So is that of the loop
# correction, which float32 regularises by about 0.01.
SOLVERS = {
    "`log_permanent`": Case(lambda x: jaxperm.log_permanent(x, **LOGITS)),
    "`marginals`": Case(lambda x: jaxperm.marginals(x, **SOFT)),
    "`marginals` with `col_counts`": Case(lambda x: jaxperm.marginals(x[..., :4], col_counts=3, **SOFT)),
    "`log_marginals` with both `unmatched_*`": Case(lambda x: jaxperm.log_marginals(x, **SOFT, **SLACK).pairs, 0.05),
    "`solve` of a `Sparse`": Case(lambda x: jaxperm.solve(_banded(x), **SOFT).marginals),
    "`soft_assignment`": Case(jaxperm.soft_assignment),
    "`set_loss`": Case(lambda x: jaxperm.set_loss(x, 0.5, **SLACK)),
    "`set_loss` with 16 sweeps": Case(lambda x: jaxperm.set_loss(x, 0.1, num_sweeps=16)),
    "`set_loss` at a temperature of 0": Case(lambda x: jaxperm.set_loss(x, 0)),
    "`set_loss`, exact on 4 × 4": Case(lambda x: jaxperm.set_loss(x[:, :4, :4], 0.1, method="exact")),
    "`optimal_assignment`": Case(jaxperm.optimal_assignment, has_gradient=False),
    "`matching_loss`": Case(lambda x: jaxperm.matching_loss(x, np.arange(SIZE))),
}
ESTIMATORS = {
    "`log_permanent_exact`": Case(lambda x: jaxperm.log_permanent_exact(x, **LOGITS)),
    "`log_permanent_bounds`": Case(lambda x: jaxperm.log_permanent_bounds(x, **LOGITS).upper),
    "`log_permanent_corrected`": Case(lambda x: jaxperm.log_permanent_corrected(x[:8], **LOGITS)[0], 0.05),
    "`log_permanent_sampled`": Case(_sampled, 0.1),
    "`estimate`": Case(lambda x: jaxperm.estimate(jax.random.key(0), _too_large_to_sum(x), **LOGITS)[0], 0.1),
    "`Matching`: `entropy`, `log_prob` and `kl_divergence` together": Case(_distribution, 0.02),
    "`Matching.top_k`": Case(lambda x: Matching(x).top_k(3).scores),
    "`Matching.sample`": Case(lambda x: _share_of_draws(x[:2]), 0.1, has_gradient=False),
    "`log_kernel`": Case(lambda x: jaxperm.log_kernel(x[..., :2], x[..., 2:4], sigma=2.0)),
    "`gram` and `nearest_psd`, without `jit`": Case(
        lambda x: jaxperm.nearest_psd(jaxperm.gram(x[..., :2], sigma=2.0)), has_gradient=False, is_jitted=False
    ),
}
# The methods that those small stacks do not reach. Only an accelerator compacts its tiles.
METHODS = {
    "Compaction: `marginals` of 4,096 matrices": Case(lambda x: jaxperm.marginals(x, **SOFT), shape=(4096, SIZE, SIZE)),
    "Cholesky's method: `marginals` of 48 × 48": Case(lambda x: jaxperm.marginals(x, **SOFT), shape=(16, 48, 48)),
    "Conjugate gradients: `marginals` of 400 × 400": Case(
        lambda x: jaxperm.marginals(4 * x, **SOFT, **SLACK), shape=(1, 400, 400)
    ),
    "Conjugate gradients: `marginals` of a `Sparse`": Case(
        lambda x: jaxperm.marginals(_banded(x), **SOFT, **SLACK), shape=(4, 200, 200)
    ),
    "Markov chains: a gradient from 8 samples": Case(_starved_gradient, 0.1, has_gradient=False, shape=(1, SIZE, SIZE)),
    "Markov chains: a second derivative": Case(
        jax.grad(lambda x: _sampled(jnp.repeat(x, 8, 0)).mean()), 0.1, shape=(1, SIZE, SIZE)
    ),
    "Markov chains: draws from a `Sparse`": Case(
        lambda x: _share_of_draws(_banded(x)), 0.1, has_gradient=False, shape=(1, 200, 200)
    ),
    "The sum over states: `log_permanent_sampled` of a `Sparse`": Case(
        lambda x: _sampled(_banded(x), 1024), shape=(2, 200, 200)
    ),
}
CASES = SOLVERS | ESTIMATORS | METHODS


def result_and_gradient(case: Case, x: Array) -> tuple[Array, ...]:
    """The gradient is that of a fixed, uneven sum of the result."""
    if not case.has_gradient:
        return (case.function(x),)
    result, pull_back = jax.vjp(case.function, x)
    return result, *pull_back(jnp.cos(jnp.arange(result.size, dtype=result.dtype)).reshape(result.shape))
