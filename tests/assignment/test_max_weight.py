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
