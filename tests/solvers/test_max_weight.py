"""The hard limit: `set_loss` at a temperature of 0, and `optimal_assignment`."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import jaxperm
from tests import reference

pytestmark = pytest.mark.slow

traced_loss = jax.jit(jaxperm.set_loss, static_argnames="method")


def with_gradient(loss, costs, *others):
    values, pull_back = jax.vjp(lambda x: loss(x, *others), costs)
    return values, pull_back(jax.numpy.ones_like(values))[0]


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": 2.0, "unmatched_cols": -1.0}], ids=["perfect", "partial"])
def test_it_is_the_least_cost_on_every_family(options):
    logits = reference.every_family(8, 5)
    best = -reference.enumerate_logits(logits, *(-cost for cost in options.values()))[1].max(-1)
    loss, gradient = with_gradient(functools.partial(jaxperm.set_loss, temperature=0, **options), -logits)
    kept = reference.ordinary(best) | (best == np.inf)
    assert_allclose(loss[kept], best[kept], 1e-5, 1e-4)
    assignment = np.asarray(jaxperm.optimal_assignment(-logits, **options))
    assert_array_equal(gradient, assignment[..., None] == np.arange(5)[None, None])


@pytest.mark.parametrize("method", ["bethe", "exact"])
@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e30])
def test_a_traced_zero_gives_the_limit(method, scale, rng):
    costs = np.float32(scale * rng.random((20, 4, 4)))
    expected = with_gradient(jaxperm.set_loss, costs, 0)
    got = with_gradient(functools.partial(traced_loss, method=method), costs, 0.0)
    assert_allclose(got[0], expected[0], rtol=1e-5)
    assert_allclose(got[1], expected[1], atol=1e-3)


def test_counts_and_unmatched_costs_have_their_gradients(rng):
    costs, counts = np.float32(rng.random((5, 3))), np.array([3, 0, 4])
    rows, copies = linear_sum_assignment(costs.repeat(counts, 1))
    cols = np.arange(3).repeat(counts)[copies]
    loss = functools.partial(jaxperm.set_loss, temperature=0, col_counts=counts)
    total, (by_pair, by_col) = jax.value_and_grad(lambda x, b: loss(x, unmatched_cols=b), (0, 1))(costs, np.ones(3))
    assert_allclose(total, costs[rows, cols].sum() + 2, rtol=1e-6)
    assert_allclose(by_pair, np.eye(3)[cols], atol=1e-6)
    assert_allclose(by_col, counts - np.bincount(cols, minlength=3), atol=1e-6)
    assert_array_equal(jaxperm.optimal_assignment(costs, col_counts=counts), cols)


def test_a_sparse_matrix_and_a_bad_one():
    listed = jaxperm.Sparse([4.0, 1.0, 2.0], [0, 0, 1], [0, 1, 0], (2, 2))
    assert jaxperm.set_loss(listed, 0) == 3 and jaxperm.optimal_assignment(listed).tolist() == [1, 0]
    costs = np.float32([[[1, 2], [3, 5]], [[np.nan, 1], [1, 1]]])
    assert_array_equal(jax.jit(lambda x: jaxperm.set_loss(x, 0))(costs), [5, np.nan])


@pytest.mark.parametrize("scale", [1e-3, 1e-5, 1e-12])
@pytest.mark.parametrize("options", [{}, {"col_counts": np.ones(12, int)}], ids=["plain", "counts"])
def test_small_costs_are_optimised_beside_a_costly_miss(scale, options, rng):
    costs = np.float32(scale * rng.random((50, 8, 12)))
    chosen = np.asarray(jaxperm.optimal_assignment(costs, unmatched_rows=100.0, unmatched_cols=100.0, **options))
    least = [matrix[linear_sum_assignment(matrix)].sum() for matrix in costs]
    assert_allclose(np.take_along_axis(costs, chosen[..., None], 2).sum((1, 2)), least, rtol=1e-4)
