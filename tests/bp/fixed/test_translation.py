"""The level at which the right number of lines stay unmatched."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

from jaxperm._bp.fixed.translation import LogOdds, find_translation
from jaxperm._runtime.settings import with_default_settings

pytestmark = pytest.mark.slow


@with_default_settings
def level(z, copies, n):
    zeros = jnp.zeros_like(z)
    return sum(find_translation(LogOdds(z, zeros, zeros), copies, n))


@pytest.mark.parametrize("most_copies", [None, 5, 10**6])
@pytest.mark.parametrize("n", [1, 5, 11])
def test_it_is_the_root_and_has_the_roots_derivative(n, most_copies, rng):
    z = np.float32(rng.normal(size=(12, 200)) * np.repeat([0, 0.1, 1, 5], 50) + 20 * rng.normal(size=200))
    copies = np.ones_like(z)
    if most_copies:
        copies[n:] = rng.integers(1, most_copies, copies[n:].shape)
    roots = [
        brentq(lambda t, x=x, k=k: k @ expit(x - t) - n, -200, 200)
        for x, k in zip(np.float64(z.T), copies.T, strict=True)
    ]
    slopes = copies * expit(z - roots) * expit(roots - z)

    got, pull_back = jax.vjp(jax.jit(lambda z: level(z, copies if most_copies else None, n)), z)
    assert_allclose(got, roots, atol=1e-3)
    assert_allclose(pull_back(jnp.ones_like(got))[0], slopes / slopes.sum(0), atol=1e-3)


@pytest.mark.parametrize(
    "z, expected, slopes",
    [([500, -500], 0, [0, 0]), ([500, 100], 130, [0, 1]), ([-100, -np.inf], -130, [1, 0]), ([-np.inf] * 2, 0, [0, 0])],
)
def test_of_a_wide_range_it_takes_the_end_nearest_zero(z, expected, slopes):
    got, gradient = jax.value_and_grad(level)(jnp.array(z, jnp.float32), None, 1)
    assert_allclose(got, expected, atol=1e-3)
    assert_allclose(gradient, slopes, atol=1e-3)
