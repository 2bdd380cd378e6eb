"""The k heaviest matchings, and the divergence of two distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxperm import Matching, Sparse
from tests import reference

pytestmark = pytest.mark.slow

K = 40


def lines(rng, batch, n, m):
    return [rng.choice([-np.inf, -3, -1, 0, 2], (batch, size)) for size in (n, m)]


@pytest.mark.parametrize("n, m, is_partial", [(5, 5, False), (3, 4, True), (4, 3, True)])
def test_top_k_is_the_head_of_the_enumeration(n, m, is_partial, rng):
    logits = reference.every_family(8, 5)[:, :n, :m]
    logits = np.where(logits < -1e8, -np.inf, logits)
    rows, cols = lines(rng, len(logits), n, m) if is_partial else (None, None)
    assignments, scores = map(np.asarray, Matching(logits, unmatched_rows=rows, unmatched_cols=cols).top_k(K))
    every, totals = reference.enumerate_logits(logits, rows, cols)
    assert_allclose(scores, -np.sort(-totals)[:, :K], 1e-6, 2e-3)
    assert (scores[:, 1:] <= scores[:, :-1]).all() and (assignments[scores == -np.inf] == -1).all()
    places = (assignments[:, :, None] == every).all(-1).argmax(-1)
    for own, score, total in zip(places, scores, totals, strict=True):
        own, score = own[score > -np.inf], score[score > -np.inf]
        assert len(set(own)) == len(own)
        assert_allclose(total[own], score, 1e-6, 2e-3)


def test_top_k_of_a_masked_sparse_matrix_its_gradient_and_a_bad_neighbour():
    def top(values):
        matrix = Sparse(values, [0, 0, 1, 1, 2], [0, 1, 0, 2, 1], (3, 3))
        return Matching(matrix, row_mask=[True, True, False]).top_k(4)

    values = jnp.array([[1.0, 2, 4, 8, 99], [1, np.nan, 4, 8, 99]])
    (assignments, scores), pull_back = jax.vjp(jax.vmap(top), values)
    assert_array_equal(assignments[0], [[1, 2, -1], [0, 2, -1], [1, 0, -1], [-1, -1, -1]])
    assert_array_equal(scores, [[10, 9, 6, -np.inf], [np.nan] * 4])
    cotangent = type(top(values[0]))(np.zeros((2, 4, 3), jax.dtypes.float0), jnp.ones((2, 4)))
    assert_array_equal(pull_back(cotangent)[0][0], [1, 2, 1, 2, 0])


def test_top_k_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="stops at 1,024"):
        Matching(np.zeros((1025, 1025))).top_k(2)
    with pytest.raises(ValueError, match="k = 1,000,000"):
        Matching(np.zeros((20, 20))).top_k(10**6)
    with pytest.raises(ValueError, match="col_counts"):
        Matching(np.zeros((2, 2)), col_counts=2).top_k(2)
    with pytest.raises(TypeError, match="static under jit"):
        Matching(np.zeros((2, 2))).top_k(2.0)


def test_the_exact_divergence_is_the_enumerations(rng):
    own, other = np.where(rng.random((2, 60, 3, 4)) < 0.1, -np.inf, 3 * rng.normal(size=(2, 60, 3, 4)))
    own[0, 0, 0], other[0, 0, 0] = -300, -np.inf  # its belief underflows, and it is possible all the same
    own[1], other[1] = [[0, 0, -np.inf, -np.inf]] * 2 + [[0] * 4], [[0] * 4] * 2 + [[-np.inf, 0, 0, 0]]  # not possible
    (_, p), (_, q) = reference.enumerate_logits(own), reference.enumerate_logits(other)
    p, q = p - reference.log_permanent(own)[:, None], q - reference.log_permanent(other)[:, None]
    truth = (np.exp(p) * (np.where(p > -np.inf, p, 0) - np.where(p > -np.inf, q, 0))).sum(1)
    assert truth[0] == np.inf and truth[1] < np.inf
    assert_allclose(Matching(own, "exact").kl_divergence(Matching(other, "exact")), truth, atol=1e-4)


def test_the_approximate_divergence_is_bregmans_in_every_form(rng):
    own, other = 3 * rng.normal(size=(2, 4, 4))
    p, q = (Matching(x, fraction=0.8) for x in (own, other))
    expected = q.log_partition() - p.log_partition() - np.vdot(p.marginals(), other - own)

    def listed(x, order):
        return Matching(Sparse(x.ravel()[order], *np.divmod(order, 4), (4, 4)), fraction=0.8)

    first, second = listed(own, rng.permutation(16)), listed(other, rng.permutation(16))
    shifted = Matching(other + 500 * rng.normal(size=(4, 1)).round() + 500 * np.arange(4), fraction=0.8)
    pairs = (p, q), (first, q), (p, second), (first, second), (p, shifted)
    assert expected > 0 and 0 <= p.kl_divergence(p) < 1e-5
    assert_allclose([a.kl_divergence(b) for a, b in pairs], expected, atol=3e-3)


def test_the_divergences_gradients_match_differences(rng):
    logits, direction = np.float32(rng.normal(size=(2, 2, 4, 4)))

    def divergence(x):
        return Matching(x[0], fraction=0.8).kl_divergence(Matching(x[1], fraction=0.8))

    slope = np.vdot(jax.grad(divergence)(logits), direction)
    assert_allclose(slope, reference.slope(divergence, logits, direction, 0.02), rtol=0.01)


@pytest.mark.parametrize(
    "name, other",
    [("method", {"method": "exact"}), ("fraction", {"fraction": 0.5}), ("col_counts", {"col_counts": [2, 1]})],
)
def test_unlike_distributions_have_no_divergence(name, other):
    with pytest.raises(ValueError, match=name):
        Matching(np.zeros((2, 2)), "bethe").kl_divergence(Matching(np.zeros((2, 2)), **{"method": "bethe"} | other))


def test_the_divergence_from_a_wider_mask_is_the_log_of_its_extra_weight(rng):
    logits, options = rng.normal(size=(4, 3)), {"col_counts": [2, 2, 2], "unmatched_cols": [0.3, -1.0, 0.5]}
    narrow, wide = (
        Matching(logits, "exact", col_mask=[True, True, False], **options),
        Matching(logits, "exact", **options),
    )
    expected = wide.log_partition() - narrow.log_partition() - 2 * 0.5  # both copies of the last column stay unmatched
    assert_allclose([narrow.kl_divergence(wide), jax.jit(Matching.kl_divergence)(narrow, wide)], expected, atol=1e-4)
    assert wide.kl_divergence(narrow) == np.inf


def test_the_best_one_needs_no_jit():
    with jax.disable_jit():
        assert Matching(np.float32([[0, 2], [1, 0]])).top_k(1).assignments.tolist() == [[1, 0]]
