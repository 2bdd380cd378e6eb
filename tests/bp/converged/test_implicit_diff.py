"""First and second derivatives of the Bethe value."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperm
from tests import reference

pytestmark = pytest.mark.slow

value = functools.partial(jaxperm.log_permanent, from_logits=True)
beliefs = functools.partial(jaxperm.marginals, from_logits=True, method="bethe")


def test_the_gradient_is_the_marginals_on_every_family():
    logits = reference.every_family(10, 6)
    assert_allclose(jax.grad(lambda x: value(x).sum())(logits), beliefs(logits), atol=1e-6)


@pytest.mark.parametrize("scale", [1, 1e-35, 1e32])
def test_the_gradient_in_the_weights_is_marginals_over_weights(scale, rng):
    weights = jnp.asarray(scale * rng.uniform(0.1, 1, (6, 6)))
    assert_allclose(
        jax.grad(jaxperm.log_permanent)(weights) * weights, jaxperm.marginals(weights, method="bethe"), rtol=1e-4
    )


def packed(function, from_logits, n, m):
    """A function of one array, whose last column and row hold the unmatched weights."""
    return jax.jit(
        lambda x: function(
            x[:n, :m], unmatched_rows=x[:n, m], unmatched_cols=x[n, :m], from_logits=from_logits, tol=1e-12
        )
    )


@pytest.mark.parametrize("from_logits, n, m", [(True, 4, 6), (False, 5, 3)])
def test_two_orders_match_finite_differences_with_unmatched_weights(from_logits, n, m, rng, x64):
    total, layer = (packed(f, from_logits, n, m) for f in (jaxperm.log_permanent, jaxperm.marginals))
    gradient = jax.jit(jax.grad(total))
    for spread in (1, 5):
        logits, direction = spread * rng.normal(size=(n + 1, m + 1)), rng.normal(size=(n + 1, m + 1))
        x, direction = (logits, direction) if from_logits else (np.exp(logits), np.exp(logits) * direction)
        for function in (total, layer, gradient):
            assert_allclose(
                jax.jvp(function, (x,), (direction,))[1], reference.slope(function, x, direction), 1e-4, 1e-5
            )


@pytest.mark.parametrize("scale", [1.0, 1e-295], ids=["fast path", "solver"])
def test_derivatives_at_zero_weights_are_the_one_sided_limits(scale, rng, x64):
    weights = rng.uniform(0.5, 1, (5, 5)) * (1 - np.eye(5))
    weights[0] *= scale
    direction = np.diag([0.0, 1, 2, 3, 4])
    total = jax.jit(functools.partial(jaxperm.log_permanent, tol=1e-12))
    for function in (total, jax.jit(lambda w: jax.grad(total)(w)[1:])):
        expected = (function(weights + 1e-6 * direction) - function(weights)) / 1e-6
        assert_allclose(jax.jvp(function, (weights,), (direction,))[1], expected, 1e-3, 1e-4)


def test_the_hessian_is_a_covariance(rng):
    hessian = np.asarray(jax.hessian(value)(rng.normal(size=(4, 4)) / 2))
    assert_allclose(hessian.sum(-1), 0, atol=1e-5)
    flat = hessian.reshape(16, 16)
    assert_allclose(flat, flat.T, atol=1e-5)
    assert np.linalg.eigvalsh(flat)[0] > -1e-5 and np.linalg.matrix_rank(flat, 1e-3) == 9


@pytest.fixture(scope="module")
def responses():
    logits = reference.every_family(20, 6)
    direction = np.random.default_rng(1).normal(size=logits.shape).astype(np.float32)
    return logits, direction, np.asarray(jax.jvp(beliefs, (logits,), (direction,))[1])


def test_forward_and_reverse_mode_agree_and_are_finite(responses):
    logits, direction, forward = responses
    backward = jax.grad(lambda x: jnp.vdot(beliefs(x), direction))(logits)
    assert np.isfinite(forward).all()
    error = np.abs(forward - backward).max((1, 2)) / np.maximum(1, np.abs(forward).max((1, 2)))
    assert np.percentile(error, 95) < 1e-3


def test_float32_responses_match_finite_differences_in_float64(responses, x64):
    logits, direction, forward = responses
    tight = jax.jit(functools.partial(beliefs, tol=1e-12, max_iter=20_000))
    expected = reference.slope(tight, logits.astype(float), direction.astype(float))
    smooth = np.abs(expected).max((1, 2)) < 3  # the rest are at or next to a tie, where beliefs jump
    assert smooth.mean() > 0.75
    errors, sizes = (np.abs(x)[smooth].max((1, 2)) for x in (forward - expected, expected))
    assert np.median(errors) < 1e-4 and (errors < np.maximum(2e-2, 0.05 * sizes)).all()


@pytest.mark.parametrize(
    "logits",
    [[[1.0, 0], [0, 0]], [[0.0, 0], [0, 0]], [[0, 0], [-np.inf, 0]], [[0, 0], [-np.inf, -np.inf]]],
    ids=["boundary", "tie", "forced", "no matching"],
)
def test_the_response_is_zero_where_there_is_no_interior_optimum(logits):
    assert_allclose(jax.jacfwd(beliefs)(jnp.array(logits)), 0, atol=1e-2)


def test_weights_have_finite_derivatives_on_every_family(responses):
    logits, direction, _ = responses
    weights = np.exp(np.clip(logits, -np.inf, 80))
    assert np.isfinite(jax.grad(lambda w: jaxperm.log_permanent(w).sum())(weights)).all()
    mild = np.where(logits < -20, 0, np.minimum(weights, 1e4))
    assert np.isfinite(jax.grad(lambda w: jnp.vdot(jaxperm.marginals(w, method="bethe"), direction))(mild)).all()


def test_memory_does_not_depend_on_the_number_of_sweeps():
    def product(x, max_iter):
        return jax.jvp(jax.grad(lambda x: value(x, max_iter=max_iter)), (x,), (x,))[1]

    x = jax.ShapeDtypeStruct((100, 100), np.float32)
    few, many = (jax.jit(product, static_argnums=1).lower(x, k).compile().memory_analysis() for k in (100, 100_000))
    assert few.temp_size_in_bytes == many.temp_size_in_bytes < 30 * 4 * 100**2


def test_a_warm_start_from_a_differentiated_solve_adds_no_gradient(rng):
    logits = rng.normal(size=(6, 6))
    gradient = jax.grad(lambda x: value(x, init=jaxperm.solve(x, from_logits=True).messages))(logits)
    assert_allclose(gradient, beliefs(logits), atol=1e-4)


@pytest.mark.parametrize("reach", [np.inf, 4], ids=["by conjugate gradients", "directly, after those fail"])
def test_a_large_layers_response_keeps_the_optimum_stationary(reach, rng):
    """The lines keep their sums, and the objective's slope changes by no more than a constant along each."""
    apart = np.abs((np.subtract.outer(np.arange(384), np.arange(384)) + 192) % 384 - 192)
    logits, direction = np.float32(-np.minimum(apart / reach, 12)), np.float32(rng.normal(size=apart.shape))
    b, change = map(np.float64, jax.jvp(functools.partial(beliefs, fraction=0.8), (logits,), (direction,)))
    slope = direction - change * (1 / b - 0.8 / (1 - b))
    assert_allclose([change.sum(0), change.sum(1)], 0, atol=1e-5)
    assert_allclose(slope - slope.mean(0) - slope.mean(1)[:, None] + slope.mean(), 0, atol=1e-3)
