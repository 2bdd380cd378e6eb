"""Damping and annealing: ties, constant padding and unrelated sets."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import jaxperm
from tests import reference


@functools.partial(jax.jit, static_argnames="num_sweeps")
def swept(costs, num_sweeps=16, temperature=0.01, **options):
    """Each loss, and each gradient."""
    loss = functools.partial(jaxperm.set_loss, temperature=temperature, num_sweeps=num_sweeps, **options)
    values, pull_back = jax.vjp(loss, costs)
    return values, pull_back(jax.numpy.ones_like(values))[0]


def least_costs(stack):
    return np.array([costs[linear_sum_assignment(costs)].sum() for costs in stack])


def squared_distances(x, y):
    return np.float32(((x[:, :, None] - y[:, None]) ** 2).sum(-1))


def test_two_equal_targets_give_the_least_cost(rng):
    outputs, targets = rng.normal(size=(2, 200, 3, 2))
    targets[:, 1] = targets[:, 0]
    costs = squared_distances(outputs, targets)
    costs[0] = [[3, 1, 3], [4, 1, 4], [0, 2, 0]]
    assert_allclose(swept(costs)[0], least_costs(costs), rtol=0.05, atol=0.1)


@pytest.mark.slow
def test_the_value_and_the_layer_settle_on_ties(rng):
    logits = np.float32(10 * rng.integers(0, 3, (100, 4, 4)))
    value = functools.partial(jaxperm.log_permanent, logits, from_logits=True)
    assert_allclose(value(num_sweeps=256), value(), atol=0.02)
    layer = functools.partial(jaxperm.marginals, logits, from_logits=True, method="bethe")
    assert_allclose(layer(num_sweeps=256), layer(num_sweeps=257), atol=0.01)


@pytest.mark.parametrize("constant", [10, 100])
def test_a_modest_constant_as_padding_leaves_the_real_targets_their_gradient(constant, rng):
    costs = np.float32(rng.random((100, 8, 8)))
    costs[:, 5:] = costs[:, :, 3:] = constant
    losses, gradients = swept(costs)
    assert_allclose(losses, least_costs(costs), rtol=0.01)
    assert_allclose(gradients[:, :5, :3].sum((1, 2)).mean(), 3, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.01, 1e-6, 0.0])
def test_most_of_the_gradient_finds_the_best_pairs_of_unrelated_sets(temperature, rng):
    costs = squared_distances(*8 * rng.random((2, 8, 64, 2)))
    gradients = np.asarray(swept(costs, temperature=temperature)[1])
    shares = [g[linear_sum_assignment(c)].mean() for c, g in zip(costs, gradients, strict=True)]
    assert np.mean(shares) > 0.8 and min(shares) > 0.6  # without annealing the mean is 0.6


@pytest.mark.slow
def test_annealing_does_not_unsettle_large_sets_that_are_near_their_targets(rng):
    targets = 16 * rng.random((4, 256, 2))
    costs = squared_distances(rng.normal(targets, 0.3), targets)
    gradients = np.asarray(swept(costs)[1])
    assert min(g[linear_sum_assignment(c)].mean() for c, g in zip(costs, gradients, strict=True)) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("fill", [np.inf, 1e9, np.finfo(np.float32).max])
def test_masked_lines_and_forbidden_pairs_do_not_disturb_the_schedule(fill, rng):
    costs = np.float32(5 * rng.random((20, 6, 6)))
    expected = swept(costs)[1]
    two_blocks = np.full((20, 12, 12), fill, np.float32)
    two_blocks[:, :6, :6] = two_blocks[:, 6:, 6:] = costs
    assert_allclose(swept(two_blocks)[1][:, :6, :6], expected, atol=0.01)
    mask = np.arange(12) < 6
    assert_allclose(swept(two_blocks, row_mask=mask, col_mask=mask)[1][:, :6, :6], expected, atol=0.01)


@pytest.mark.slow
def test_many_annealed_sweeps_give_the_converged_loss_on_every_family():
    costs = -0.01 * reference.every_family(6, 6)
    expected = np.asarray(jaxperm.set_loss(costs, 0.01, method="bethe"))
    kept = np.abs(expected) < 1e6
    assert_allclose(swept(costs, 300)[0][kept], expected[kept], rtol=1e-5, atol=1e-3)
