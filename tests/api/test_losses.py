"""The losses, and what can be learnt with them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import jaxperm
from jaxperm import Matching, marginals, matching_loss, set_loss
from tests import reference

METHODS = ["bethe", "exact"]


def train(loss, parameters, rate, steps):
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry, _):
        gradient = jax.grad(loss)(carry[0])
        with jax.numpy_dtype_promotion("standard"):  # for Optax
            updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimiser.init(p)), length=steps)[0][0])(parameters)


def test_matching_loss_is_the_negative_log_likelihood(rng):
    logits = rng.normal(size=(4, 4))
    every, p = reference.probabilities(logits)
    assert_allclose(matching_loss(logits, every, method="exact"), -np.log(p), atol=1e-5)
    gradient = jax.grad(matching_loss)(logits, every[5])
    assert_allclose(gradient, marginals(logits, from_logits=True) - np.eye(4)[every[5]], atol=1e-5)


def test_bethe_loss_vanishes_on_a_clear_assignment_and_the_exact_one_does_not():
    logits = 3 * np.eye(4)
    loss, gradient = jax.value_and_grad(matching_loss)(logits, np.arange(4), method="bethe")
    assert 0 <= loss < 1e-5 and np.abs(gradient).max() < 1e-5
    assert matching_loss(logits, np.arange(4)) > 1e-2


@pytest.mark.parametrize("method", METHODS)
def test_masked_losses_are_those_of_the_submatrix(method, rng):
    part, padded = rng.normal(size=(2, 3)), np.full((4, 4), np.nan)
    padded[1:3, 1:] = part
    masks = {"row_mask": np.array([0, 1, 1, 0], bool), "col_mask": np.arange(4) > 0, "method": method}
    assert_allclose(
        matching_loss(padded, [99, 3, 1, 3], **masks), matching_loss(part, [2, 0], method=method), atol=1e-5
    )
    loss, gradients = jax.value_and_grad(lambda c, t: set_loss(c, t, **masks), (0, 1))(padded, 0.5)
    assert_allclose(loss, set_loss(part, 0.5, method=method), atol=1e-5)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize(
    "assignment, options, error, message",
    [
        ([[0, 1, 2], [0, 0, 1]], {}, ValueError, r"assignment\[1\] has a column more than once"),
        ([0, 1, 3], {}, ValueError, "outside 0 to 2"),
        ([0, 1, 2 + 2**32], {}, ValueError, "outside 0 to 2"),
        ([0, 1, -1], {}, ValueError, "has to be matched"),
        ([0, 1, -1], {"unmatched_rows": 0.0}, ValueError, "has to be matched"),
        ([0, 2, -1], {"col_mask": [True, True, False]}, ValueError, "col_mask"),
        ([0, 1], {}, ValueError, "shape"),
        (np.eye(3), {}, TypeError, "integer"),
    ],
)
def test_an_invalid_assignment_is_named_even_when_the_logits_are_traced(assignment, options, error, message):
    with pytest.raises(error, match=message):
        jax.jit(lambda x: matching_loss(x, assignment, **options))(np.zeros((3, 3)))


def test_a_traced_invalid_assignment_gives_nan_and_a_forbidden_one_inf():
    logits = np.zeros((3, 3, 3))
    logits[2, 0, 0] = -np.inf
    losses = jax.jit(matching_loss)(logits, jnp.array([[0, 1, 2], [0, 1, 1], [0, 1, 2]]))
    assert np.isfinite(losses[0]) and np.isnan(losses[1]) and losses[2] == np.inf


@pytest.mark.parametrize("method", METHODS)
def test_set_loss_rises_to_the_optimal_cost(method, rng):
    costs, temperatures = 10 * rng.random((6, 6)), np.logspace(3, -3, 13)
    costs[0, 0] = np.inf
    losses, gradients = jax.vmap(jax.value_and_grad(lambda t: set_loss(costs, t, method=method)))(temperatures)
    assert_allclose(losses[-1], costs[linear_sum_assignment(costs)].sum(), rtol=1e-5)
    assert np.isfinite(losses).all() and (np.diff(losses) > -1e-4).all()
    assert (gradients <= 1e-4).all() and gradients[0] < -4 and abs(gradients[-1]) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_set_loss_matches_finite_differences_to_second_order(method, rng, x64):
    loss = jax.jit(lambda x: set_loss(x[:-1].reshape(4, 4), x[-1], method=method, tol=1e-12))
    x, direction = rng.uniform(0.5, 1.5, 17), rng.normal(size=17)
    for function in (loss, jax.jit(jax.grad(loss))):
        assert_allclose(jax.jvp(function, (x,), (direction,))[1], reference.slope(function, x, direction), atol=1e-5)


def test_set_loss_refuses_bad_input():
    with pytest.raises(ValueError, match="temperature is -1"):
        set_loss(np.ones((2, 2)), -1.0)
    for option, message in [
        ({"temperature": 0}, "temperature of 0"),
        ({"tol": 0.1}, "tol"),
        ({"method": "exact"}, "exact"),
    ]:
        with pytest.raises(ValueError, match=f"num_sweeps.*{message}"):
            set_loss(np.ones((2, 2)), num_sweeps=4, **{"temperature": 1.0} | option)
    with pytest.raises(ValueError, match=r"costs\[0, 1\] is -inf"):
        set_loss([[1, -np.inf], [1, 1]], 1.0)
    assert np.isnan(jax.jit(set_loss)(np.ones((2, 2)), -1.0))


@pytest.mark.parametrize("method", METHODS)
def test_matching_loss_learns_to_sort_unseen_numbers(method, rng):
    def logits(parameters, numbers):
        return numbers[..., None] * parameters[None, None]

    seen, unseen = rng.normal(size=(2, 100, 5))
    ranks = seen.argsort().argsort()
    slopes = train(lambda p: matching_loss(logits(p, seen), ranks, method=method).mean(), jnp.zeros(5), 0.3, 60)
    predicted = [linear_sum_assignment(x, maximize=True)[1] for x in np.asarray(logits(slopes, unseen))]
    assert (predicted == unseen.argsort().argsort()).all()


def test_set_loss_recovers_a_rotation_from_shuffled_points(rng):
    def rotate(angle, points):
        return points @ jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])

    points = rng.normal(size=(20, 6, 2))
    targets = rotate(0.6, points)[:, rng.permutation(6)]

    def loss(angle):
        return set_loss(((rotate(angle, points)[:, :, None] - targets[:, None]) ** 2).sum(-1), 0.05).mean()

    assert abs(train(loss, 0.0, 0.05, 100) - 0.6) < 0.02


def test_training_through_marginals_reaches_a_target(rng):
    target = marginals(rng.uniform(0.3, 1, (5, 5)), method="bethe")
    logits = train(
        lambda x: ((marginals(x, from_logits=True, method="bethe") - target) ** 2).sum(), jnp.zeros((5, 5)), 0.1, 150
    )
    assert_allclose(marginals(logits, from_logits=True, method="bethe"), target, atol=2e-3)


@pytest.mark.parametrize("constant", [1e3, 1e6, 1e9, 1e30])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_constant_in_dummy_lines_changes_no_real_match(constant, transposed, rng):
    real = rng.random((6, 3))
    costs = np.hstack([real, np.full((6, 3), constant)]).astype(np.float32)
    expected = np.zeros((6, 3))
    expected[linear_sum_assignment(real)] = 1
    turn = np.transpose if transposed else np.asarray
    assert_array_equal(turn(np.eye(6)[Matching(turn(-costs)).mode()])[:, :3], expected)
    assert_allclose(turn(cold_gradient(turn(costs)))[:, :3], expected, atol=1e-3)


cold_gradient = jax.jit(jax.grad(lambda costs: set_loss(costs, 1e-3, method="bethe")))


def test_set_loss_is_finite_where_cost_over_temperature_overflows():
    costs = 1e36 * (np.arange(36.0).reshape(6, 6) % 7 + 1)
    assert_allclose(set_loss(costs, 1e-3, method="bethe"), costs[linear_sum_assignment(costs)].sum(), rtol=1e-6)
    assert_allclose(cold_gradient(costs), costs == 1e36, atol=1e-3)


def test_unmatched_costs_are_paid_like_any_other(rng):
    costs, rows, cols = rng.random((3, 4)), rng.random(3), rng.random(4)
    loss = set_loss(costs, 0.5, unmatched_rows=rows, unmatched_cols=cols, method="exact")
    assert_allclose(loss, -0.5 * reference.log_permanent(-2 * costs, -2 * rows, -2 * cols), atol=1e-5)
    assert_allclose(set_loss([[1.0], [2.0]], 0.01, unmatched_rows=[0.5, 3.0]), 2 + 0.5, atol=1e-3)


@pytest.mark.slow
def test_a_solvers_rows_and_columns_warn_and_say_how_to_convert():
    logits = 3 * np.roll(np.eye(4), 1, 1)
    rows, cols = pair = linear_sum_assignment(-logits)
    with pytest.warns(UserWarning, match=r"jnp.full\(4, -1\).at\[rows\].set\(cols\)"):
        losses = jaxperm.matching_loss(logits, pair)
    assert_array_equal(losses, jaxperm.matching_loss(logits, np.stack(pair)))
    with pytest.raises(ValueError, match="linear_sum_assignment"):
        jaxperm.Matching(logits).log_prob((rows[:3], cols[:3]))
