"""Weights at the ends of their range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxperm
from jaxperm._problem import problem

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("options", [{"fraction": 0.8}, {"num_sweeps": 2}, {"method": "exact"}], ids=str)
def test_a_gradient_through_tiny_weights_is_finite(options, rng):
    def total(x, make_weights):
        return ((9 * jaxperm.marginals(make_weights(x), **options) * np.cos(np.arange(6))[None, None]) ** 2).sum()

    x = np.float32(60 * rng.normal(size=(400, 6, 6)))
    for make_weights in (jax.nn.softmax, lambda x: 40 * jnp.exp(-(x**2) / 50)):
        assert np.isfinite(jax.grad(total)(x, make_weights)).all()


def test_a_subnormal_weight_is_zero_where_the_device_keeps_it(monkeypatch):
    """NumPy keeps subnormal numbers, as a GPU does."""
    monkeypatch.setattr(problem, "jnp", np)
    weights = problem.Problem(problem.Edges(np.float32([[1e-40, -1e-40, 1.0]])), from_logits=False)
    assert_array_equal(problem.safe_log(weights.edges.pairs), [[-np.inf, -np.inf, 0]])
    assert_array_equal(weights.marked_logits().pairs, [[-np.inf, -np.inf, 0]])
