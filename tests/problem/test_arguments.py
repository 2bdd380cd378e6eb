"""Rectangular matrices, masks, unmatched weights and empty shapes."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from tests import reference

pytestmark = pytest.mark.slow

bethe = functools.partial(jaxperm.log_permanent, from_logits=True)
exact = functools.partial(jaxperm.log_permanent_exact, from_logits=True)


def assert_bethe_bounds(value, truth, size):
    assert_array_equal(value == -np.inf, truth < -3e38)
    kept = reference.ordinary(truth)
    gap, margin = truth[kept] - np.asarray(value)[kept], 2e-4 + 2e-6 * np.abs(truth[kept])
    assert (gap >= -margin).all() and (gap <= size * np.log(2) + margin).all()


def moderate(count, n):
    logits = reference.every_family(count, n)
    return np.where(logits < -1e8, -np.inf, logits)


@pytest.mark.parametrize("n, m", [(3, 5), (5, 4)])
def test_rectangular_matches_the_smaller_side_in_full(n, m):
    logits = moderate(20, 5)[:, :n, :m]
    solution, truth = jaxperm.solve(logits, from_logits=True), reference.log_permanent(logits)
    assert solution.converged.all()
    assert_bethe_bounds(solution.log_permanent, truth, min(n, m))
    assert_allclose(solution.marginals[truth > -np.inf].sum(2 if n < m else 1), 1, atol=2e-4)
    assert_allclose(exact(logits), truth, 1e-6, 1e-3)


@pytest.mark.parametrize("given", ["rows", "cols", "both"])
@pytest.mark.parametrize("n, m", [(4, 4), (3, 4)])
def test_unmatched_weights_against_brute_force(given, n, m, rng):
    logits = moderate(20, 4)[:, :n, :m]
    rows, cols = (rng.choice([-np.inf, -2e4, -30, -1, 0, 2], (len(logits), k)) for k in (n, m))
    rows, cols = None if given == "cols" else rows, None if given == "rows" else cols
    truth = reference.log_permanent(logits, rows, cols)
    solution = jaxperm.solve(logits, from_logits=True, unmatched_rows=rows, unmatched_cols=cols)
    assert solution.converged.all()
    assert_bethe_bounds(solution.log_permanent, truth, n)
    assert_allclose(exact(logits, unmatched_rows=rows, unmatched_cols=cols), truth, 1e-6, 2e-3)


def test_bethe_is_exact_on_a_tree(rng):
    weights = np.array([[1, 1, 1, 0], [0, 0, 1, 1], [0, 0, 1, 0]]) * rng.uniform(0.5, 3, (3, 4))
    rows, cols = rng.uniform(0.1, 1, 3), rng.uniform(0.1, 1, 4)
    solution = jaxperm.solve(weights, unmatched_rows=rows, unmatched_cols=cols)
    logs = [reference.log(x) for x in (weights, rows, cols)]
    assert_allclose(solution.log_permanent, reference.log_permanent(*logs), atol=1e-5)
    assert_allclose(solution.marginals, reference.marginals(*logs), atol=1e-4)


@pytest.mark.parametrize("function", [bethe, exact])
def test_padding_changes_nothing_and_gets_no_gradient(function, rng):
    sizes = [(4, 4), (3, 5), (5, 2), (0, 3)]
    parts = [moderate(2, 5)[:, :n, :m] for n, m in sizes]
    padded = np.full((4, len(parts[0]), 6, 7), np.nan, np.float32)
    rows, cols = np.zeros((4, 1, 6), bool), np.zeros((4, 1, 7), bool)
    for k, (n, m) in enumerate(sizes):
        rows[k, 0, rng.permutation(6)[:n]] = cols[k, 0, rng.permutation(7)[:m]] = True
        padded[k][:, rows[k, 0][:, None] & cols[k, 0]] = parts[k].reshape(len(parts[k]), -1)
    values = function(padded, row_mask=rows, col_mask=cols)
    assert_allclose(values, [function(part) for part in parts], 1e-6, 5e-4)
    gradient = jax.grad(lambda x: function(x, row_mask=rows, col_mask=cols).sum())(padded)
    assert np.isfinite(gradient).all() and not gradient[np.isnan(padded)].any()


def test_masks_hide_unmatched_weights_too():
    value = jaxperm.log_permanent([[2.0], [-1]], row_mask=[True, False], unmatched_rows=[3, np.nan], unmatched_cols=5)
    assert_allclose(value, np.log(2 + 3 * 5), rtol=1e-6)


@pytest.mark.parametrize("function", [jaxperm.log_permanent, jaxperm.log_permanent_exact])
def test_empty_and_single_entries(function):
    assert function(np.ones((0, 0))) == 0 and function(np.ones((0, 3))) == 0
    assert_allclose(function(np.ones((2, 0)), unmatched_rows=3.0), 2 * np.log(3), rtol=1e-6)
    assert function(np.ones((2, 0)), unmatched_cols=3.0) == -np.inf
    assert_allclose(function([[[5.0]], [[0.0]]]), [np.log(5), -np.inf], rtol=1e-6)
    assert function(np.ones((2, 0, 3, 3))).shape == (2, 0)
    assert jax.grad(lambda x: function(x).sum())(np.ones((0, 3, 3))).shape == (0, 3, 3)


@pytest.mark.parametrize("shape", [(0, 0), (2, 0, 3), (0, 4, 4)])
def test_empty_solutions_keep_their_shape(shape):
    solution = jaxperm.solve(np.ones(shape))
    assert solution.marginals.shape == solution.messages.shape == shape
    assert solution.converged.shape == shape[:-2] and solution.converged.all()
    assert jaxperm.solve(np.ones(shape), init=solution.messages).marginals.shape == shape


def test_a_long_thin_matrix_is_near_its_closed_form():
    truth = np.log(np.arange(1987, 2001)).sum()
    bethe = 14 * np.log(2000) - 1986 * np.log(1986 / 2000) + 14 * 1999 * np.log(1999 / 2000)  # every belief is 1/2000
    assert_allclose(jaxperm.log_permanent(np.ones((2000, 14))), bethe, rtol=1e-5)
    assert_allclose(jaxperm.log_permanent_exact(np.ones((2000, 14))), truth, rtol=1e-5)
