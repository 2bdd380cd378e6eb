"""`num_sweeps`: a layer with no stopping rule."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm._runtime import differentiable_tiles
from tests import reference

soft = functools.partial(jaxperm.marginals, from_logits=True, fraction=0.8)
few = functools.partial(soft, num_sweeps=2)
log_few = functools.partial(jaxperm.log_marginals, from_logits=True, fraction=0.8, num_sweeps=2)


def by_definition(logits, fraction, sweeps):
    weights = np.exp(logits)
    weights /= weights.sum(1, keepdims=True)
    terms = weights = weights / weights.sum(0)
    for axis in [1, 0] * sweeps:
        total = terms.sum(axis, keepdims=True)
        terms = weights / (total * (1 - terms / total) ** fraction)
    return terms / terms.sum(1, keepdims=True)


@pytest.mark.parametrize("sweeps", [2, 5, 9], ids=["unrolled", "by platform", "in a loop"])
def test_it_takes_exactly_that_many_sweeps(sweeps, rng):
    logits = 6 * rng.normal(size=(6, 6))
    logits[0, :2] = 9  # a tie for the largest
    assert_allclose(soft(logits, num_sweeps=sweeps), by_definition(logits, 0.8, sweeps), atol=2e-5)


@pytest.mark.parametrize("options", [{"unmatched_rows": 1.0, "unmatched_cols": 0.0}, {"col_counts": [2, 0, 1, 1]}, {}])
def test_many_sweeps_reach_the_converged_beliefs(options, rng):
    logits = np.where(rng.random((20, 6, 4)) < 0.1, -np.inf, 2 * rng.normal(size=(20, 6, 4)))
    assert_allclose(soft(logits, num_sweeps=200, **options), soft(logits, **options), atol=2e-3)


def test_weights_that_underflow_at_the_start_come_back():
    logits = reference.every_family(4, 6)
    logits = logits[reference.ordinary(reference.log_permanent(logits))]
    assert np.quantile(np.abs(soft(logits, num_sweeps=200) - soft(logits)).max((1, 2)), 0.95) < 0.01


@pytest.mark.parametrize("spread", [3, 30])
def test_every_form_of_one_matrix_gives_one_result(spread, rng):
    logits = np.float32(spread * rng.normal(size=(6, 3)))
    repeated, mask = logits.repeat(2, 1), np.arange(8) < 6
    expected = np.asarray(few(repeated))
    padded = few(np.pad(repeated, (0, 2), constant_values=np.nan), row_mask=mask, col_mask=mask)
    listed = few(jaxperm.Sparse(repeated.ravel(), *np.divmod(np.arange(36), 6), (6, 6)))
    assert_allclose(padded, np.pad(expected, (0, 2)), atol=1e-4)
    assert_allclose(listed, expected.ravel(), atol=1e-4)
    assert_allclose(jax.jit(few)(repeated), expected, atol=1e-4)
    assert_allclose(few(logits, col_counts=2), expected.reshape(6, 3, 2).sum(-1), atol=1e-4)
    assert_allclose(np.exp(log_few(repeated).pairs), expected, atol=1e-4)


def test_a_matrix_has_one_result_and_gradient_alone_in_a_stack_and_in_tiles(rng, patch):
    logits = np.float32(np.round(3 * rng.normal(size=(71, 4, 3))))  # with ties, and a last tile that is not full

    def with_gradient(x):
        beliefs, pull_back = jax.vjp(functools.partial(few, col_counts=[2, 1, 1], num_sweeps=1), x)
        return jnp.stack([beliefs, pull_back(beliefs)[0]], -1)

    alone = jax.jit(jax.vmap(with_gradient))(logits)
    assert_allclose(jax.jit(with_gradient)(logits), alone, atol=1e-5)
    patch(differentiable_tiles, "_MAX_UNTILED_ENTRIES", 0)
    patch(differentiable_tiles, "_TILE_ENTRIES", 40 * 4 * 3)
    assert_allclose(jax.jit(with_gradient)(logits), alone, atol=1e-5)


def test_a_constant_along_a_line_that_must_be_matched_keeps_the_digits(rng):
    logits = np.float32(rng.normal(size=(6, 4)))
    logits[:, 1] = 0
    assert_allclose(few(logits + np.float32([50, 1e9, 50, 50])), few(logits), atol=1e-4)


def misplaced(beliefs, truth):
    return np.abs(beliefs - truth).sum(-1).mean(-1) / 2


@pytest.mark.slow
@pytest.mark.parametrize("is_tall", [False, True])
def test_four_sweeps_suffice_where_biased_lines_may_stay_unmatched(is_tall, rng):
    logits = np.float32(rng.normal(size=(6, 32, 6, 9)))
    logits[0] += 10 * rng.normal(size=(32, 1, 9))
    logits[1] += 1000 * rng.normal(size=(32, 1, 9))
    logits[2] += 30 * rng.normal(size=(32, 1, 9)) + 30 * rng.normal(size=(32, 6, 1))
    logits[3, ..., 4:], logits[4, ..., 4:], logits[5, ..., 4] = -1e9, np.finfo(np.float32).min, 1e38
    sides = ["unmatched_rows", "unmatched_cols"][:: -1 if is_tall else 1]
    logits = logits.swapaxes(-1, -2) if is_tall else logits
    both = jax.jit(lambda x, options: (soft(x, num_sweeps=4, **options), soft(x, **options)))
    for smaller_side in (-np.inf, -1e9, 0.0):
        assert misplaced(*both(logits, dict(zip(sides, [smaller_side, 0.0], strict=True)))).mean(1).max() < 0.01


@pytest.mark.slow
def test_spare_capacity_holds_a_favoured_column(rng):
    logits = np.float32(rng.normal(size=(64, 4)) + np.array([10, 0, 0, 0]))
    counts = np.array([[16], [17], [20], [63]])
    assert_allclose(soft(logits, num_sweeps=4, col_counts=counts).sum(1)[:, 0], counts[:, 0], rtol=0.02)


@pytest.mark.slow
def test_with_slack_four_sweeps_are_near_the_converged_beliefs_on_every_family():
    logits = reference.every_family(16, 9)[:, :6]
    for options in ({"unmatched_rows": -3.0, "unmatched_cols": -3.0}, {"unmatched_rows": 0.0, "unmatched_cols": 0.0}):
        errors = misplaced(soft(logits, num_sweeps=4, **options), soft(logits, **options))
        assert errors.reshape(-1, 16).mean(1).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"unmatched_rows": 0.0, "unmatched_cols": -1e38}], ids=["perfect", "partial"])
def test_an_allowed_pair_has_a_finite_logarithm(options, rng):
    limits = np.finfo(np.float32)
    logits = np.float32(rng.choice([limits.min, -1e38, -1e9, 0, 1e38, limits.max], (200, 3, 3)))
    assert np.isfinite(log_few(logits, **options).pairs).all()


@pytest.mark.parametrize(
    ("sweeps", "is_fractional"),
    [(1, True), pytest.param(1, False, marks=pytest.mark.slow), pytest.param(9, True, marks=pytest.mark.slow)],
)
def test_two_orders_of_derivatives_are_those_of_the_sweeps(sweeps, is_fractional, rng, x64):
    def total(x):
        fraction = 0.5 + x[3, 4] / 50 if is_fractional else 1.0
        logs = log_few(
            x[:3, :4], unmatched_rows=x[:3, 4], unmatched_cols=x[3, :4], fraction=fraction, num_sweeps=sweeps
        )
        return sum(jnp.sin(field).sum() for field in logs)

    x, direction = 2 * rng.normal(size=(2, 4, 5))
    both = jax.jit(lambda x: jax.jvp(jax.value_and_grad(total), (x,), (direction,)))
    for order in (0, 1):
        assert_allclose(both(x)[1][order], reference.slope(lambda x, k=order: both(x)[0][k], x, direction), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": -3.0}], ids=["perfect", "partial"])
def test_any_logits_give_finite_numbers_and_a_nan_stays_in_its_matrix(options, rng):
    logits = np.concatenate([reference.every_family(10, 6), np.float32(1e30 * rng.normal(size=(20, 6, 6)))])
    logits[::2] = np.where(rng.random(logits[::2].shape) < 0.5, -np.inf, logits[::2])
    logits[0, 0, 0] = np.nan

    @jax.jit
    def run(x):
        beliefs, pull_back = jax.vjp(functools.partial(few, **options), x)
        return beliefs, pull_back(jnp.cos(x.clip(-9, 9)))[0], log_few(x, **options).unmatched_rows

    beliefs, gradient, unmatched = map(np.asarray, run(logits))
    assert np.isnan(beliefs[0]).all() and np.isfinite(gradient[1:]).all()
    assert_array_equal(beliefs[1:][logits[1:] == -np.inf], 0)
    has_choice = (logits > -np.inf).any(-1) | bool(options)
    assert_allclose((beliefs.sum(-1) + np.exp(unmatched))[1:], has_choice[1:], atol=1e-5)


def test_a_tiny_probability_keeps_its_value_and_its_gradient():
    """On a tree, belief propagation is exact."""

    def missed(x):
        return log_few(x, fraction=1.0, unmatched_rows=0.0, unmatched_cols=0.0).unmatched_cols[0]

    value, gradient = jax.jit(jax.value_and_grad(missed))(jnp.full((1, 1), 200.0))
    assert_allclose([value, gradient[0, 0]], [-200, -1], rtol=1e-5)


def test_it_exports_for_any_batch_with_no_loop_or_branch(rng):
    layer, logits = jax.jit(few), np.float32(rng.normal(size=(7, 4, 4)))
    exported = jax.export.export(layer)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4, 4"), np.float32))
    assert not any(f"stablehlo.{word}" in exported.mlir_module() for word in ("while", "case", "if"))
    assert_allclose(exported.call(logits), layer(logits), atol=1e-6)


@pytest.mark.parametrize(
    "option",
    [{"tol": 1e-3}, {"max_iter": 9}, {"damping": 0.5}, {"init": np.eye(2)}, {"method": "exact"}, {"num_sweeps": 0}],
)
def test_an_option_that_it_would_ignore_raises(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jaxperm.marginals(np.ones((2, 2)), **{"num_sweeps": 2} | option)
