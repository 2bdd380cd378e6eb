"""Outside `jit` small input is padded, and no result shows it."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm


def test_a_loose_tolerance_stops_at_the_same_sweep_with_and_without_jit(rng):
    solve, weights = functools.partial(jaxperm.solve, tol=0.1), np.float32(rng.uniform(size=(8, 5, 5)))
    padded, plain = solve(weights), jax.jit(solve)(weights)
    assert_array_equal(padded.iterations, plain.iterations)
    assert_allclose(padded.marginals, plain.marginals, atol=1e-6)
