"""Temperatures that are learnt, or that are 0 under `jit`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperm
from tests import reference

pytestmark = pytest.mark.slow

PADDINGS = {
    "column": lambda x, fill: (x.at[..., -1].set(fill), {}),
    "row": lambda x, fill: (x.at[..., 0, :].set(fill), {}),
    "spare column": lambda x, fill: (x.at[..., -1].set(fill)[..., 1:, :], {}),
    "one pair": lambda x, fill: (x.at[..., 0, 1].set(fill), {}),
    "unmatched_rows": lambda x, fill: (x[..., 1:, :], {"unmatched_rows": fill, "unmatched_cols": 0.0}),
    "unmatched_cols": lambda x, fill: (x[..., 1:, :], {"unmatched_rows": 0.0, "unmatched_cols": fill}),
}


@pytest.mark.parametrize("n", [4, 7], ids=["exact", "sweeps"])
@pytest.mark.parametrize("padding", PADDINGS)
def test_a_huge_fill_changes_neither_the_layer_nor_its_slope_in_the_temperature(padding, n, rng):
    logits, weights = jnp.float32(rng.normal(size=(2, 20, n, n)))

    @jax.jit
    def layer_and_slope(fill):
        padded, options = PADDINGS[padding](logits, fill)
        layer, pull_back = jax.vjp(lambda t: jaxperm.soft_assignment(padded, t, **options), jnp.full(20, 0.5))
        return layer, pull_back(weights[:, : layer.shape[1]])[0]

    for fill in (-1e9, float(np.finfo(np.float32).min)):
        for got, expected in zip(layer_and_slope(fill), layer_and_slope(-100.0), strict=True):
            assert_allclose(got, expected, atol=0.02)


def test_two_orders_of_slopes_in_the_temperature_match_finite_differences(rng, x64):
    logits = rng.normal(size=(5, 6))
    total = jax.jit(lambda t: (jaxperm.soft_assignment(logits, t, num_sweeps=2, unmatched_cols=0.3) ** 2).sum())
    for function in (total, jax.jit(jax.grad(total))):
        assert_allclose(jax.grad(function)(0.7), reference.slope(function, 0.7, 1.0), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"num_sweeps": 16}, {"method": "exact"}], ids=["converged", "sweeps", "exact"])
def test_a_traced_zero_gives_inf_without_a_matching_and_no_curvature_without_a_tie(options):
    loss = functools.partial(jaxperm.set_loss, **options)
    value, gradient = jax.jit(jax.value_and_grad(loss))(jnp.array([[-5, np.inf], [-5, np.inf]]), 0.0)
    assert value == np.inf and not gradient.any()
    assert not jax.jit(jax.hessian(loss))(jnp.array([[4.0, 1, 6], [2, 5, 7], [9, 8, 3]]), 0.0).any()


@pytest.mark.parametrize("shape, num_sweeps", [((8, 7), None), ((14, 12), None), ((14, 12), 64)])
def test_two_different_huge_costs_forbid_pairs_as_inf_does(shape, num_sweeps, rng):
    costs = rng.random(shape, np.float32)
    is_first, is_second = rng.random((2, *shape)) < 0.2
    filled = np.where(is_first, np.finfo(np.float32).max, np.where(is_second, np.float32(1e37), costs))
    loss = jax.jit(jax.value_and_grad(lambda x: jaxperm.set_loss(x, 0.01, num_sweeps=num_sweeps)))
    for got, expected in zip(loss(filled), loss(np.where(is_first | is_second, np.inf, costs)), strict=True):
        assert_allclose(got, expected, atol=2e-3)


def test_a_fill_that_overflows_changes_no_derivative_of_two_orders(rng):
    costs, direction = rng.random((2, 10, 9), np.float32)
    is_forbidden = rng.random(costs.shape) < 0.2

    @jax.jit
    def derivatives(fill):
        step = jax.value_and_grad(lambda x, t: jaxperm.set_loss(jnp.where(is_forbidden, fill, x), t), (0, 1))
        return jax.tree.leaves(jax.jvp(step, (costs, np.float32(0.3)), (direction, np.float32(1))))

    got, expected = derivatives(np.finfo(np.float32).max), derivatives(np.float32(np.inf))
    for one, other in zip(got, expected, strict=True):
        assert_allclose(one, other, atol=5e-3, rtol=1e-3)
    _, d_costs, d_temperature, change, *_ = got
    assert_allclose(change, (d_costs * direction).sum() + d_temperature, rtol=1e-4)
