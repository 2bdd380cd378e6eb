"""One small case of each path whose other tests are slow, since only the quick tests run on every version of jax."""

import math

import jax
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import jaxperm


def log_derangements(n):
    return math.log(round(math.factorial(n) / math.e))


def test_glynns_formula_counts_derangements():
    assert_allclose(jaxperm.log_permanent_exact(1 - np.eye(14)), log_derangements(14), atol=1e-4)


def test_estimate_resamples_without_bias():
    """Three blocks of 12 × 12, whose states do not fit the width."""
    weights = np.kron(np.eye(3), 1 - np.eye(12))
    result = jaxperm.estimate(jax.random.key(0), jaxperm.Sparse.from_scipy(coo_array(weights)), 64)
    assert 0 < result.standard_error < 0.5
    assert abs(result.log_permanent - 3 * log_derangements(12)) < 4 * result.standard_error


def test_a_gradient_under_shard_map(rng):
    logits = np.float32(3 * rng.normal(size=(8, 5, 5)))
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    gradient = jax.grad(lambda x: jaxperm.log_permanent(x, from_logits=True).sum())
    sharded = jax.jit(jax.shard_map(gradient, mesh=mesh, in_specs=P("batch"), out_specs=P("batch")))
    assert_allclose(sharded(logits), jaxperm.solve(logits, from_logits=True).marginals, atol=1e-3)
