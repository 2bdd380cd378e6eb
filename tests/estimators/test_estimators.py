"""The exact, bounded and corrected permanents."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jaxperm
from benchmarks.common import float64
from tests import reference

pytestmark = pytest.mark.slow

exact = functools.partial(jaxperm.log_permanent_exact, from_logits=True)
bounds = functools.partial(jaxperm.log_permanent_bounds, from_logits=True)
corrected = functools.partial(jaxperm.log_permanent_corrected, from_logits=True)


@pytest.fixture(scope="module")
def hard():
    logits = reference.every_family(20, 7)
    return logits, reference.log_permanent(logits)


def derangements(n):
    return round(sum((-1) ** k * math.factorial(n) // math.factorial(k) for k in range(n + 1)))


def test_exact_is_brute_force_with_the_marginals_as_gradient(hard):
    logits, truth = hard
    assert_allclose(exact(logits), truth, 1e-6, 5e-4)
    gradient = jax.grad(lambda x: exact(x).sum())(logits)
    exists = truth > -np.inf
    assert_allclose(gradient[exists], reference.marginals(logits[exists]), atol=3e-4)
    assert not gradient[~exists].any()


@pytest.mark.parametrize("n", [12, 13, 16, 24])
def test_exact_counts_derangements(n):
    assert_allclose(jaxperm.log_permanent_exact(1 - np.eye(n)), math.log(derangements(n)), rtol=1e-6)


def test_exact_on_large_hard_matrices_is_the_sum_of_its_blocks(hard, rng):
    logits, truth = (x[::5] for x in hard)
    both = np.full((len(logits), 14, 14), -np.inf)
    both[:, :7, :7] = logits
    both[:, 7:, 7:] = logits[::-1]
    both[:, :7, 7:] = 50
    assert_allclose(exact(both[:, rng.permutation(14)][:, :, rng.permutation(14)]), truth + truth[::-1], 1e-6, 2e-3)


def test_exact_survives_terms_that_cancel():
    """In Glynn's formula this triangular matrix's terms are a million times their sum."""
    assert_allclose(jaxperm.log_permanent_exact(np.triu(np.ones((13, 13)))), 0, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9, 1e30])
def test_exact_on_a_mild_stack_at_any_scale(scale, rng):
    weights = rng.uniform(0.1, 1, (70, 5, 5)) * (1 - np.eye(5, k=1))
    logits = reference.log(weights)
    values, pull_back = jax.vjp(jaxperm.log_permanent_exact, jnp.asarray(scale * weights))
    assert_allclose(values, reference.log_permanent(logits) + 5 * np.log(scale), 1e-6, 1e-5)
    assert_allclose(pull_back(jnp.ones(70))[0] * scale * weights, reference.marginals(logits), atol=1e-4)


def test_exact_gradient_at_a_zero_weight_is_the_minors_permanent():
    weights = np.array([[2.0, 3], [0, 5]])
    assert_allclose(jax.grad(jaxperm.log_permanent_exact)(weights), np.array([[5, 0], [3, 2]]) / 10, atol=1e-6)


def test_exact_hessian_is_the_covariance(rng):
    logits = rng.normal(size=(3, 4))
    every, p = reference.probabilities(logits)
    chosen = (every[:, :, None] == np.arange(4)).reshape(len(p), -1)
    assert_allclose(jax.hessian(exact)(logits).reshape(12, 12), np.cov(chosen.T, aweights=p, ddof=0), atol=1e-5)


def test_exact_refuses_at_once_what_would_not_fit_in_memory():
    costs, loss = jax.ShapeDtypeStruct((100, 26), np.float32), lambda x: jaxperm.set_loss(x, 0.01, method="exact")
    for call in (jax.grad(loss), lambda x: jaxperm.marginals(x, method="exact")):
        with pytest.raises(ValueError, match=r"100 × 26.* GB.*log_permanent_sampled"):
            jax.eval_shape(call, costs)
    assert jax.jit(loss).lower(costs).compile().memory_analysis().temp_size_in_bytes < 4e9


def test_exact_refuses_a_large_matrix_and_names_the_alternatives():
    with pytest.raises(ValueError, match=r"n = 26.*log_permanent_sampled"):
        jax.eval_shape(jaxperm.log_permanent_exact, jax.ShapeDtypeStruct((27, 27), np.float32))
    with pytest.raises(ValueError, match=r"40 × 2, whose columns have 40 copies.*estimate"):
        jaxperm.log_permanent_exact(np.ones((40, 2)), col_counts=[25, 15])


@pytest.mark.parametrize("options", [{}, {"max_iter": 1}, {"max_iter": 5}, {"tol": 0.05}])
def test_bounds_hold_converged_or_not(options, hard):
    logits, truth = hard
    lower, upper = jax.jit(lambda x, options: bounds(x, **options))(logits, options)
    assert (lower <= truth).all() and (truth <= upper).all()
    assert_array_equal(lower == -np.inf, truth == -np.inf)
    assert_array_equal(upper == -np.inf, truth == -np.inf)


def test_the_upper_bound_of_zeros_and_ones_is_at_most_bregmans(rng):
    matrices = np.float32((rng.random((32, 20, 20)) < 0.2) | np.eye(20, dtype=bool))
    bregman = [sum(math.lgamma(degree + 1) / degree for degree in matrix.sum(1)) for matrix in matrices]
    upper = jaxperm.log_permanent_bounds(matrices).upper
    assert (upper <= np.add(bregman, 1e-3)).all() and (upper >= jaxperm.log_permanent_exact(matrices)).all()


def test_bounds_are_no_wider_than_bethes(hard):
    logits, truth = hard
    lower, upper = (np.asarray(end)[truth > -np.inf] for end in bounds(logits))
    assert (upper - lower <= 7 * np.log(2) / 2 + 1e-2).all()


def test_soules_bound_is_exact_on_blocks_of_ones():
    upper = jaxperm.log_permanent_bounds(block_diag(np.ones((3, 3)), 7 * np.ones((4, 4)))).upper
    assert_allclose(upper, np.log(6 * 24 * 7**4), atol=1e-4)


def test_forced_edges_add_no_width_and_no_error(rng):
    block = rng.uniform(size=(9, 9))
    whole = np.triu(rng.uniform(size=(20, 20)))
    whole[:9, :9] = block
    forced = np.log(whole.diagonal()[9:]).sum()
    assert_allclose(
        np.subtract(jaxperm.log_permanent_bounds(whole), forced), jaxperm.log_permanent_bounds(block), atol=5e-3
    )
    result = jaxperm.log_permanent_corrected(whole)
    assert result.reliable and abs(result.log_permanent - forced - jaxperm.log_permanent_exact(block)) < 0.3 / 9


@pytest.mark.parametrize("n, is_float64", [(10, False), (100, False), (400, True)])
def test_corrected_counts_derangements_within_its_promise(n, is_float64):
    with float64(is_float64):  # at n = 400 the promise is six units in float32's last place
        result = jaxperm.log_permanent_corrected(1 - np.eye(n))
    assert result.reliable and abs(float(result.log_permanent) - math.log(derangements(n))) < 0.3 / n


def test_corrected_is_accurate_where_reliable_and_bounded_elsewhere(hard):
    logits, truth = hard
    value, reliable = corrected(logits)
    lower, upper = bounds(logits)
    assert 0.3 < reliable.mean() < 0.9 and reliable[:20].all()
    assert_allclose(value[reliable], truth[reliable], atol=0.15)
    assert (lower - 1e-3 <= value).all() and (value <= upper + 1e-3).all()


def test_corrected_adds_up_over_blocks(rng):
    blocks = rng.uniform(0.5, 1, (2, 10, 10))
    result = jaxperm.log_permanent_corrected(block_diag(*blocks))
    assert result.reliable and abs(result.log_permanent - jaxperm.log_permanent_exact(blocks).sum()) < 0.03


def test_corrected_and_bounds_match_finite_differences(rng, x64):
    ends = jax.jit(lambda x: jnp.stack([corrected(x, tol=1e-12).log_permanent, *bounds(x, tol=1e-12)]))
    logits, direction = rng.normal(size=(2, 7, 7)) / 2
    assert_allclose(jax.jvp(ends, (logits,), (direction,))[1], reference.slope(ends, logits, direction), atol=1e-5)


@pytest.mark.parametrize("from_logits", [True, False])
def test_corrected_and_bounds_have_finite_gradients_everywhere(from_logits, hard):
    logits, _ = hard
    entries = logits if from_logits else np.where(logits < -20, 0, np.exp(logits.clip(max=10)))

    def total(x):
        return (corrected(x, from_logits=from_logits).log_permanent + sum(bounds(x, from_logits=from_logits))).sum()

    assert np.isfinite(jax.jit(jax.grad(total))(entries)).all()


SQUARE_ONLY = [bounds, corrected]


@pytest.mark.parametrize("function", SQUARE_ONLY)
def test_square_only_estimators_take_square_submatrices(function, rng):
    logits = rng.normal(size=(7, 7))
    rows = np.arange(7) != 1
    cols = np.arange(7) != 4
    part = logits[rows][:, cols]
    logits[1] = np.nan
    masked = jax.jit(lambda rows: jax.vmap(lambda r: function(logits, row_mask=r, col_mask=cols)[0])(rows))
    square, oblong = masked(np.stack([rows, rows & cols]))
    assert_allclose(square, function(part)[0], atol=0.03)
    assert np.isnan(oblong)
    with pytest.raises(ValueError, match="square"):
        function(logits, row_mask=rows)
    with pytest.raises(ValueError, match="square"):
        function(np.ones((2, 3)))


@pytest.mark.parametrize("function", SQUARE_ONLY)
def test_square_only_estimators_take_empty_input(function):
    assert abs(function(np.ones((0, 0)))[0]) < 1e-5
    assert function(np.ones((0, 3, 3)))[0].shape == (0,)


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": 1.0}], ids=["perfect", "partial"])
@pytest.mark.parametrize("n", [2, 7])
def test_exact_marginals_hold_at_both_ends_of_the_weights_range(n, options, rng):
    weights = np.float32(rng.uniform(0.1, 1, (n, n)))
    got = jaxperm.marginals(np.float32([3e38, 1e-36])[:, None, None] * weights, method="exact", **options)
    assert_allclose(got, [reference.marginals(np.log(weights))] * 2, atol=1e-5)


@pytest.mark.parametrize("shape", [(8, 8), (8, 7), (7, 8)])
@pytest.mark.parametrize("option", [None, "unmatched_rows", "unmatched_cols"])
def test_masks_and_one_optional_side_give_what_the_sum_with_slack_gives(option, shape, rng):
    """A weight of 0 for the other side forces that sum, where the matrix would else be made square."""
    logits = np.float32(3 * rng.normal(size=(24, *shape)))
    masks = {name: rng.random((24, size)) < 0.8 for name, size in zip(("row_mask", "col_mask"), shape, strict=True)}
    masks["row_mask"][0] = False
    spare = (masks["row_mask"].sum(1) - masks["col_mask"].sum(1))[:, None]
    given = {option: np.float32(rng.normal(size=shape[option == "unmatched_cols"]))} if option else {}
    both = {"unmatched_rows": np.where(spare > 0, 0, -np.inf), "unmatched_cols": np.where(spare < 0, 0, -np.inf)}
    if option:
        both = dict.fromkeys(both, -np.inf) | given

    @jax.jit
    def results(x, options):
        marginals = functools.partial(jaxperm.marginals, from_logits=True, method="exact", **masks, **options)
        value, gradient = jax.vjp(functools.partial(exact, **masks, **options), x)
        entropy = jaxperm.Matching(x, method="exact", **masks, **options).entropy()
        return value, gradient(jnp.ones(24)), jax.jvp(marginals, (x,), (jnp.sin(x),)), entropy

    got, expected = (jax.tree.leaves(results(logits, options)) for options in (given, both))
    assert np.isfinite(expected[0]).sum() >= 4
    for x, y in zip(got, expected, strict=True):
        assert_allclose(x, y, 1e-5, 1e-4)
