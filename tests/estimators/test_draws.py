"""The draws of `Matching.sample`, by Markov chains."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import jaxperm
from benchmarks import known
from jaxperm import Matching
from jaxperm._estimators.mcmc import cycles
from tests import reference

KEY = jax.random.key(0)
slow = pytest.mark.slow


def assert_follows(draws, matching):
    """Pearson's test against the exact probabilities, with the rare assignments as one class."""
    distinct, seen = np.unique(draws, axis=0, return_counts=True)
    expected = len(draws) * np.exp(np.float64(matching.log_prob(distinct)))
    assert (expected > 0).all()
    seen, expected = (np.append(x[expected > 5], len(draws) - x[expected > 5].sum()) for x in (seen, expected))
    assert chi2.sf(((seen - expected) ** 2 / np.maximum(expected, 1)).sum(), len(seen) - 1) > 1e-3


FORMS = {
    "square": ((4, 4), {}),
    "tall": ((5, 3), {}),
    "masked": ((4, 5), {"row_mask": np.arange(4) > 0, "col_mask": np.arange(5) != 2}),
    "unmatched": ((3, 4), {"unmatched_rows": np.float32([0, -np.inf, 1]), "unmatched_cols": -0.5}),
    "counts": ((5, 3), {"col_counts": [2, 2, 1]}),
    "few copies": ((5, 3), {"col_counts": [2, 0, 1]}),
    "many copies": (
        (4, 3),
        {"col_counts": [1, 30, 5], "unmatched_rows": 1.0, "unmatched_cols": np.float32([-2, 3, 1])},
    ),
}


@pytest.mark.parametrize("form", [name if name == "unmatched" else pytest.param(name, marks=slow) for name in FORMS])
@pytest.mark.parametrize("is_sparse", [False, pytest.param(True, marks=slow)])
def test_draws_follow_the_true_distribution(form, is_sparse, rng):
    shape, options = FORMS[form]
    logits = np.float32(1.5 * rng.normal(size=shape))
    logits[0, 0] = -np.inf
    matrix = known.listed(logits) if is_sparse else logits
    assert_follows(Matching(matrix, "bethe", **options).sample(KEY, 100_000), Matching(logits, "exact", **options))


@slow
def test_collisions_among_the_copies_bias_nothing(patch, rng):
    patch(cycles, "_SLOTS_PER_ROW", 1)
    shape, options = FORMS["many copies"]
    logits = np.float32(rng.normal(size=shape))
    draws = Matching(logits, "bethe", **options).sample(KEY, 20_000, num_steps=200)
    assert_follows(draws, Matching(logits, "exact", **options))


@slow
def test_every_family_has_its_marginals():
    logits = reference.every_family(3, 7)
    truth = reference.log_permanent(logits)
    kept = reference.ordinary(truth)
    draws = np.asarray(jax.jit(lambda x: Matching(x, "bethe").sample(KEY, 2000))(logits))
    assert_allclose((draws[:, kept, :, None] == np.arange(7)).mean(0), reference.marginals(logits[kept]), atol=0.05)
    assert (draws[:, truth == -np.inf] == -1).all()


@slow
def test_a_honeycomb_beside_biased_lines_and_padding(rng):
    logits, truth = known.honeycomb(9)
    n = len(logits)
    padded = np.pad(logits + np.float32(30 * rng.normal(size=(n, 1))), (0, 3), constant_values=np.nan)
    is_real = np.arange(n + 3) < n
    draws = np.asarray(Matching(padded, row_mask=is_real, col_mask=is_real).sample(KEY, 400))
    assert_array_equal(np.sort(draws[:, :n]), np.broadcast_to(np.arange(n), (400, n)))
    shares = (draws[:, :n, None] == np.arange(n)).mean(0)
    assert (np.abs(shares - truth) / np.sqrt((truth * (1 - truth) + 1 / 400) / 400)).max() < 4.5


@slow
@pytest.mark.parametrize("m, options", [(200, {"col_mask": np.arange(200) < 100}), (2, {"col_counts": 50})])
def test_no_row_is_favoured(m, options):
    draws = np.asarray(Matching(np.zeros((200, m)), **options).sample(KEY, 200))
    assert_allclose((draws >= 0).reshape(200, 10, 20).mean((0, 2)), 0.5, atol=0.035)


@slow
def test_a_sparse_matrix_stays_sparse():
    """Each of 10,000 blocks has two matchings of equal weight."""
    blocks, rows, cols = np.indices((10_000, 2, 2)).reshape(3, -1)
    matrix = jaxperm.Sparse(np.zeros(40_000), 2 * blocks + rows, 2 * blocks + cols, (20_000, 20_000))
    is_kept = Matching(matrix).sample(KEY, 2) == np.arange(20_000)[None]
    assert_allclose([*is_kept.mean(1), (is_kept[0] == is_kept[1]).mean()], 0.5, atol=0.02)


def test_the_number_of_steps_is_checked():
    with pytest.raises(ValueError, match="num_steps"):
        Matching(np.zeros((9, 9))).sample(KEY, num_steps=0)
