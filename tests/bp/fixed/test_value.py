"""`num_sweeps` in the losses: the dual value, with the beliefs as its gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import jaxperm
from benchmarks.families import FAMILIES
from tests import reference

pytestmark = pytest.mark.slow

value = functools.partial(jaxperm.log_permanent, from_logits=True)
beliefs = functools.partial(jaxperm.marginals, from_logits=True, method="bethe")
FORMS = [
    {},
    {"fraction": 0.8, "col_mask": np.arange(6) < 4},
    {"unmatched_rows": -1.0, "unmatched_cols": 0.5},
    {"fraction": 0.5, "col_counts": np.arange(6) % 3, "unmatched_rows": 0.0},
]


def dual_form(logits, fraction, sweeps):
    weights = np.exp(logits)
    rows = weights.sum(1, keepdims=True)
    terms = weights = weights / (weights / rows).sum(0)
    for axis in [1, 0] * sweeps + [1]:
        total = terms.sum(axis, keepdims=True)
        complements = (1 - terms / total) ** fraction
        terms = weights / (total * complements)
    scaling = np.log((np.exp(logits) / rows).sum(0)).sum()
    return np.log(total).sum() + np.log(terms.sum(0)).sum() + np.log(complements).sum() + scaling


@pytest.mark.parametrize("fraction", [1.0, 0.7])
def test_the_value_is_the_dual_form_at_the_last_messages(fraction, rng):
    logits = 3 * rng.normal(size=(6, 6))
    assert_allclose(value(logits, fraction=fraction, num_sweeps=2), dual_form(logits, fraction, 2), atol=1e-4)


@pytest.mark.parametrize("options", FORMS, ids=["plain", "masked", "partial", "counts"])
def test_on_every_family_the_gradient_is_the_layer_and_the_limit_the_converged_value(options):
    logits = reference.every_family(6, 6)
    got, pull_back = jax.vjp(functools.partial(value, num_sweeps=300, **options), logits)
    expected = np.asarray(value(logits, **options))
    kept = reference.ordinary(expected)
    gaps = np.abs(pull_back(jnp.ones_like(got))[0] - beliefs(logits, num_sweeps=300, **options)).max((1, 2))
    assert gaps[kept].max() < 2e-3

    if "col_counts" in options:  # such sweeps cross a gap of thousands of nats only by a few nats a sweep
        kept &= ~np.isin(np.repeat(list(FAMILIES), 6), ["normal x1000", "clouds 0.03"])
    assert_allclose(got[kept], expected[kept], rtol=1e-6, atol=0.01)


def test_higher_derivatives_are_the_layers_even_inside_a_scan(rng):
    x, direction = np.float32(2 * rng.normal(size=(2, 3, 4, 5)))
    options = {"num_sweeps": 2, "unmatched_rows": 0.0, "unmatched_cols": 1.0}
    layer = functools.partial(beliefs, **options)
    total = jax.grad(lambda x: jax.lax.map(functools.partial(value, **options), x).sum())
    assert_allclose(jax.jvp(total, (x,), (direction,))[1], jax.jvp(layer, (x,), (direction,))[1], atol=1e-4)


def test_the_second_derivative_of_the_annealed_loss_is_the_change_of_its_gradient(rng, x64):
    x, direction = 8 * rng.random((2, 4, 5))
    gradient = jax.jit(
        jax.grad(lambda x: jaxperm.set_loss(x, 0.5, num_sweeps=3, unmatched_rows=2.0, unmatched_cols=1.0))
    )
    assert_allclose(jax.jvp(gradient, (x,), (direction,))[1], reference.slope(gradient, x, direction), atol=1e-5)


def test_the_other_derivatives_reach_the_converged_ones(rng):
    def loss(p, **options):
        return jaxperm.set_loss(costs, p[0], fraction=p[1], unmatched_rows=p[2], unmatched_cols=p[3], **options)

    costs, p = np.float32(rng.random((5, 4))), jnp.array([0.3, 0.7, 0.4, 0.2])
    assert_allclose(jax.grad(loss)(p, num_sweeps=60), jax.grad(loss)(p), atol=2e-3)


def test_sparse_weights_give_the_dense_result(rng):
    weights = np.float32(rng.random((5, 5)) * (np.eye(5) + (rng.random((5, 5)) < 0.6)))
    rows, cols = np.nonzero(weights)
    listed = jaxperm.log_permanent(jaxperm.Sparse(weights[rows, cols], rows, cols, (5, 5)), num_sweeps=3)
    assert_allclose(listed, value(reference.log(weights), num_sweeps=3), atol=1e-4)


def test_forced_pairs_and_ample_counts_keep_the_values_digits(rng):
    diagonal = np.float32(rng.normal(size=30))
    assert_allclose(value(np.where(np.eye(30), diagonal, -np.inf), num_sweeps=3), diagonal.sum(), atol=1e-4)
    logits = np.float32(3 * rng.normal(size=(6, 3)))
    expected = logsumexp(logits, 1).sum() + 6 * np.log(1e8)
    assert_allclose(value(logits, col_counts=10**8, num_sweeps=3), expected, atol=1e-3)


def test_only_an_empty_line_or_a_bad_entry_leaves_the_finite_numbers():
    logits = np.zeros((4, 3, 3), np.float32)
    logits[0, 0], logits[1, :, 0], logits[2, 0, 0], logits[3, :2, 1:] = -np.inf, -np.inf, np.nan, -np.inf
    got, gradient = jax.jit(jax.vmap(jax.value_and_grad(functools.partial(value, num_sweeps=3))))(logits)
    assert_allclose(got[:3], [-np.inf, -np.inf, np.nan])
    assert np.isfinite(got[3]) and not gradient[:2].any() and np.isnan(gradient[2]).all()


def test_the_likelihood_ignores_a_dummy_column_and_is_never_negative(rng):
    logits = np.float32(5 * rng.normal(size=(50, 6, 6)) * (np.arange(6) < 5))
    loss = functools.partial(
        jaxperm.matching_loss, assignment=jaxperm.Matching(logits).mode(), num_sweeps=200, method="bethe"
    )
    assert_allclose(loss(logits + np.float32(1e9 * (np.arange(6) == 5))), loss(logits), atol=5e-3)
    assert loss(logits).min() >= 0


@pytest.mark.parametrize("fill", [1.0, 1e9, np.finfo(np.float32).max])
def test_any_low_temperature_gives_the_hungarian_loss_beside_dummy_targets(fill, rng):
    costs = np.float32(rng.random((40, 7, 6)))
    costs[..., 5] = fill
    chosen = np.zeros_like(costs)
    for k, matrix in enumerate(costs):
        chosen[k][linear_sum_assignment(matrix[:, :5])] = 1
    step = jax.jit(jax.vmap(jax.value_and_grad(functools.partial(jaxperm.set_loss, num_sweeps=64)), (0, None)))
    for temperature in (1e-3, 1e-8, 1e-30, 0.0):
        loss, gradient = step(costs, temperature)
        assert np.abs(gradient - chosen)[..., :5].sum((1, 2)).mean() < 0.1
        assert np.median(np.abs(loss / ((costs * chosen).sum((1, 2), dtype=float) + fill) - 1)) < 1e-3


def test_it_exports_for_any_batch_and_its_memory_does_not_grow(rng):
    def step(sweeps):
        return jax.jit(jax.value_and_grad(lambda x: jaxperm.set_loss(x, 0.1, num_sweeps=sweeps).sum()))

    costs = np.float32(rng.random((7, 5, 4)))
    exported = jax.export.export(step(9))(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 5, 4"), np.float32))
    assert_allclose(exported.call(costs)[1], step(9)(costs)[1], atol=1e-5)
    few, many = (step(sweeps).lower(costs).compile().memory_analysis().temp_size_in_bytes for sweeps in (9, 900))
    assert few == many


@pytest.mark.parametrize("shape", [(301, 32, 32), (150, 100, 20), (2100, 8, 8), (9, 128, 128)])
def test_a_stack_in_tiles_gives_what_each_matrix_does_alone(shape, rng):
    step = jax.value_and_grad(lambda x: jaxperm.set_loss(x, 0.3, num_sweeps=3).sum())
    costs = np.float32(rng.random(shape))
    (total, gradient), (values, gradients) = jax.jit(step)(costs), jax.jit(jax.vmap(step))(costs)
    assert_allclose(total, values.sum(), rtol=1e-5)
    assert_allclose(gradient, gradients, atol=1e-5)


def test_second_derivatives_in_the_temperature_reach_the_converged_ones(rng):
    def along(**options):
        both = jax.value_and_grad(
            functools.partial(jaxperm.set_loss, unmatched_rows=0.4, method="bethe", **options), (0, 1)
        )
        return jnp.hstack([x.ravel() for x in jax.tree.leaves(jax.jvp(both, (costs, 0.3), (direction, 1.0))[1])])

    costs, direction = np.float32(rng.random((2, 5, 4)))
    assert_allclose(along(num_sweeps=60), along(), atol=3e-3)


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": 1.0}], ids=["perfect", "partial"])
def test_no_step_makes_a_nan_from_an_empty_line(options):
    costs = np.float32([[np.inf, np.inf, np.inf], [1, 2, np.inf], [2, 2, np.inf]])
    with jax.debug_nans(True), jax.disable_jit():
        assert jaxperm.set_loss(costs, 0.1, num_sweeps=1, **options) == np.inf


@pytest.mark.parametrize("name", ["col_mask", "col_counts"])
def test_more_targets_than_slots_cost_inf_under_jit(name, rng):
    costs, is_target = np.float32(rng.random((3, 5, 8))), np.arange(8)[None] < np.array([[5], [6], [8]])
    loss = jax.jit(lambda x, lines: jaxperm.set_loss(x, 0.01, num_sweeps=3, unmatched_rows=0.3, **{name: lines}))
    lines = is_target if name == "col_mask" else is_target.astype(int)
    values, pull_back = jax.vjp(lambda x: loss(x, lines), costs)
    assert np.isinf(values).tolist() == [False, True, True] and not pull_back(jnp.ones(3))[0][1:].any()
