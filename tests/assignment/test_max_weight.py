"""The maximum-weight matching."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import jaxperm
from jaxperm import Matching
from tests import reference

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("counts", [[40] * 5, [70, 10, 0, 50, 99], [9, 30, 20, 1, 40]])
def test_the_mode_of_many_equal_rows_is_the_heaviest(counts, rng):
    logits = np.float32(rng.normal(size=(8, 6, 5)).round(1))[:, rng.integers(0, 6, 200)]
    for x, mode in zip(logits, np.asarray(Matching(logits, col_counts=counts).mode()), strict=True):
        repeated = x.repeat(counts, 1)
        assert (np.bincount(mode[mode >= 0], minlength=5) <= counts).all()
        best = repeated[linear_sum_assignment(-repeated)].sum()
        assert_allclose(x[mode >= 0, mode[mode >= 0]].sum(), best, atol=1e-3)


@pytest.mark.parametrize("mask", [-np.inf, -1e4, np.finfo(np.float32).min])
def test_tiny_scores_are_ranked_as_large_ones(mask, rng):
    scores = np.float32(np.where(rng.random((20, 6, 6)) < 0.1, mask, rng.normal(size=(20, 6, 6))))
    every, totals = reference.enumerate_logits(scores)
    best = every[np.argsort(-totals)[:, :3]]
    for scale in (2.0**-90, 2.0**-106, 2.0**-116):
        tiny = jaxperm.Matching(np.where(scores == mask, scores, scores * np.float32(scale)))
        assert_array_equal(tiny.mode(), best[:, 0])
        assert_array_equal(tiny.top_k(3).assignments, best)


@pytest.mark.parametrize("shape", [(9, 4), (70, 12)], ids=["side by side", "one at a time"])
@pytest.mark.parametrize("row_cost, col_cost", [(0.3, 0.1), (1.0, 100.0), (0.5, np.inf)])
def test_a_tall_matrix_with_unmatched_lines_has_scipys_cost(shape, row_cost, col_cost, rng):
    n, m = shape
    costs = np.float32(rng.random((12, n, m)))
    square = np.zeros((12, n + m, n + m))
    square[:, :n, :m], square[:, :n, m:], square[:, n:, :m] = costs, row_cost, col_cost
    best = [x[linear_sum_assignment(x)].sum() for x in square]
    assert_allclose(jaxperm.set_loss(costs, 0, unmatched_rows=row_cost, unmatched_cols=col_cost), best, rtol=1e-5)
