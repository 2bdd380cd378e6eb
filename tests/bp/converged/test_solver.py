"""The value and the beliefs on square matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jaxperm
from jaxperm._bp.converged import newton_trials
from tests import reference


@pytest.mark.parametrize("n", [2, 8, 45, 1003])
def test_all_ones_has_its_closed_form(n):
    solution = jaxperm.solve(np.ones((n, n)))
    assert_allclose(solution.log_permanent, n * np.log(n) + n * (n - 1) * np.log1p(-1 / n), rtol=2e-6, atol=1e-5)
    assert_allclose(solution.marginals, 1 / n, rtol=1e-4)


@pytest.mark.parametrize("d", [2, 3, 5])
def test_regular_graph_has_its_closed_form(d):
    weights = sum(np.roll(np.eye(8), k, 1) for k in range(d))
    assert_allclose(jaxperm.log_permanent(weights), 8 * ((d - 1) * np.log(d - 1) - (d - 2) * np.log(d)), atol=1e-4)


def test_triangular_is_the_product_of_its_diagonal(rng):
    weights = np.triu(rng.uniform(0.1, 5, (8, 8)))
    solution = jaxperm.solve(weights)
    assert_allclose(solution.log_permanent, np.log(weights.diagonal()).sum(), atol=1e-5)
    assert_allclose(solution.marginals, np.eye(8), atol=1e-6)


def test_two_by_two_is_its_heavier_matching(rng):
    weights = rng.uniform(0.1, 5, (200, 2, 2))
    heavier = np.maximum(weights[:, 0, 0] * weights[:, 1, 1], weights[:, 0, 1] * weights[:, 1, 0])
    assert_allclose(jaxperm.log_permanent(weights), np.log(heavier), atol=1e-4)


def test_blocks_add_whatever_lies_above_them(rng):
    blocks = rng.uniform(size=(2, 4, 4))
    weights = block_diag(*blocks)
    assert_allclose(jaxperm.log_permanent(weights), jaxperm.log_permanent(blocks).sum(), atol=1e-4)
    weights[:4, 4:] = 100
    assert_allclose(jaxperm.log_permanent(weights), jaxperm.log_permanent(blocks).sum(), atol=1e-4)


@pytest.mark.parametrize("n", [3, 4, 5])
def test_the_papers_literal_algorithm_agrees(n, rng, x64):
    weights = rng.uniform(1, 3, (n, n))
    value, beliefs = reference.literal_bp(weights)
    solution = jaxperm.solve(weights)
    assert_allclose(solution.log_permanent, value, atol=1e-8)
    assert_allclose(solution.marginals, beliefs, atol=1e-8)


@pytest.fixture(scope="module")
def hard():
    logits = reference.every_family(40, 6)
    return logits, jaxperm.solve(logits, from_logits=True), reference.log_permanent(logits)


def test_bounds_hold_against_brute_force(hard):
    _, solution, truth = hard
    kept = reference.ordinary(truth)
    gap, margin = truth[kept] - np.asarray(solution.log_permanent)[kept], 1e-4 + 1e-6 * np.abs(truth[kept])
    assert (gap >= -margin).all() and (gap <= 6 * np.log(2) / 2 + margin).all()


def test_minus_infinity_exactly_without_a_matching(hard):
    logits, solution, truth = hard
    none = truth == -np.inf
    assert (none & np.isfinite(logits).any(1).all(1) & np.isfinite(logits).any(2).all(1)).any()
    assert_array_equal(solution.log_permanent == -np.inf, none)
    assert not solution.marginals[none].any()


def test_hard_matrices_converge_to_doubly_stochastic_beliefs(hard):
    _, solution, truth = hard
    assert solution.converged.all() and all(not np.isnan(field).any() for field in solution)
    for axis in (1, 2):
        assert_allclose(solution.marginals[truth > -np.inf].sum(axis), 1, atol=1.1e-4)


def test_permuting_and_transposing_change_nothing(hard, rng):
    logits, solution, _ = hard
    moved = logits[:, rng.permutation(6)][:, :, rng.permutation(6)].swapaxes(1, 2)
    assert_allclose(jaxperm.solve(moved, from_logits=True).log_permanent, solution.log_permanent, 1e-6, 5e-4)


def test_weights_and_logits_agree(hard):
    logits, solution, _ = hard
    kept = ((np.abs(logits) < 80) | (logits == -np.inf)).all((1, 2))
    assert_allclose(jaxperm.log_permanent(np.exp(logits[kept])), solution.log_permanent[kept], 1e-6, 2e-4)


@pytest.mark.parametrize("rows, cols", [(3, 3), (3000, 0), (0, 3000), (1000, 1000)])
def test_scalings_factor_out(rows, cols, rng):
    logits = np.round(rng.normal(size=(8, 8)) * 64) / 64  # so that adding the offsets rounds nothing
    a, b = np.round(rows * rng.normal(size=(8, 1))), np.round(cols * rng.normal(size=8))
    plain, scaled = (jaxperm.solve(x, from_logits=True) for x in (logits, logits + a + b))
    assert_allclose(scaled.log_permanent, plain.log_permanent + a.sum() + b.sum(), 1e-6, 1e-3)
    assert_allclose(scaled.marginals, plain.marginals, atol=2e-4)


@pytest.mark.parametrize("scale", [1e-36, 1e-30, 1e30, 3e38])
def test_weights_at_the_ends_of_float32(scale, rng):
    weights = rng.uniform(0.1, 1, (8, 8))
    value = jaxperm.log_permanent(jnp.asarray(scale * weights))
    assert_allclose(value, jaxperm.log_permanent(weights) + 8 * np.log(scale), rtol=1e-6)


@pytest.mark.parametrize("low", [-1e9, np.finfo(np.float32).min])
def test_a_very_low_logit_works_as_a_mask(low, hard):
    logits, solution, truth = hard
    lowered = jaxperm.solve(np.maximum(logits, np.float32(low)), from_logits=True)
    kept = reference.ordinary(truth)
    assert_allclose(lowered.log_permanent[kept], solution.log_permanent[kept], 1e-6, 1e-4)
    assert_allclose(lowered.marginals[kept], solution.marginals[kept], atol=1e-3)
    assert lowered.converged.all() and (lowered.log_permanent[~kept] < -1e8).all()


def test_scalings_beyond_float32s_range_are_followed():
    """Every row of this Hessenberg matrix doubles the permanent, and the messages with it."""
    n = 150
    solution = jaxperm.solve(np.triu(np.ones((n, n)), -1))
    assert solution.converged and (n - 1 - n / 2) * np.log(2) <= solution.log_permanent <= (n - 1) * np.log(2)


@pytest.mark.parametrize("damping", [0.3, 0.9])
def test_damping_takes_longer_to_the_same_point(damping, rng):
    weights = rng.uniform(size=(8, 8))
    plain, damped = jaxperm.solve(weights), jaxperm.solve(weights, damping=damping)
    assert damped.converged and damped.iterations > plain.iterations
    assert_allclose(damped.marginals, plain.marginals, atol=2e-4)


def test_warm_start_saves_sweeps(hard):
    logits, solution, _ = hard
    again = jaxperm.solve(logits, from_logits=True, init=solution.messages)
    assert again.converged.all() and 3 * again.iterations.sum() < solution.iterations.sum()
    assert_allclose(again.log_permanent, solution.log_permanent, 1e-6, 2e-4)


@pytest.mark.parametrize("start", ["another matrix's", "random", "nan"])
def test_any_start_reaches_the_same_value(start, hard, rng):
    logits, solution, _ = hard
    starts = {"another matrix's": solution.messages[::-1], "random": rng.normal(0, 10, logits.shape), "nan": np.nan}
    again = jaxperm.solve(logits, from_logits=True, init=jnp.broadcast_to(starts[start], logits.shape))
    assert again.converged.all()
    assert_allclose(again.log_permanent, solution.log_permanent, 1e-6, 1e-3)


@pytest.mark.parametrize("max_iter", [1, 3, 11])
def test_max_iter_holds_for_each_matrix(max_iter, hard):
    logits, full, _ = hard
    cut = jaxperm.solve(logits, from_logits=True, max_iter=max_iter)
    assert (cut.iterations[~cut.converged] == max_iter).all() and cut.iterations.max() == max_iter
    assert_array_equal(cut.converged, cut.residual <= 1e-4)
    assert cut.converged[full.iterations < max_iter].all() and not np.isnan(cut.log_permanent).any()


def test_tol_holds_for_each_matrix(rng):
    solution = jaxperm.solve(np.broadcast_to(rng.uniform(size=(8, 8)), (3, 8, 8)), tol=np.array([1e-2, 1e-4, 1e-6]))
    assert (np.diff(solution.iterations) > 0).all() and (solution.residual <= np.array([1e-2, 1e-4, 1e-6])).all()


def test_a_loose_tol_cannot_hide_that_there_is_no_matching():
    weights = np.ones((8, 8))
    weights[:4, 3:] = 0
    assert jaxperm.log_permanent(weights, tol=10.0) == -np.inf


def test_a_concrete_call_warns_when_it_did_not_converge(rng):
    weights = rng.uniform(size=(8, 8))
    for function in (jaxperm.log_permanent, jaxperm.marginals):
        with pytest.warns(jaxperm.ConvergenceWarning, match="1 of 1") as caught:
            function(weights, max_iter=1)
        assert caught[0].filename == __file__


def test_float64_is_far_more_accurate(hard, x64):
    logits, single, truth = hard
    double = jaxperm.solve(logits.astype(float), from_logits=True, max_iter=100_000)
    assert double.marginals.dtype == np.float64 and double.converged.all()
    assert_allclose(double.marginals[truth > -np.inf].sum(2), 1, atol=1e-8)
    assert_allclose(single.log_permanent, double.log_permanent, 1e-6, 1e-3)


@pytest.mark.parametrize("from_logits", [False, True])
def test_no_nan_arises_inside(from_logits):
    logits = reference.every_family(1, 3)[[0, 4, 10, 14, 15]]
    logits[0, :2, 1:] = -np.inf
    entries = logits if from_logits else np.exp(np.minimum(logits, 88))
    with jax.debug_nans(True), jax.disable_jit():
        gradient = jax.grad(lambda x: jaxperm.solve(x, from_logits=from_logits, max_iter=12).log_permanent.sum())(
            entries
        )
    assert np.isfinite(gradient).all()


def test_near_ties_converge_in_few_sweeps(rng):
    gaps = np.logspace(-4.5, 0, 400)
    logits = gaps[:, None, None] * [[1, 0], [0, 0]] + rng.normal(size=(400, 2, 1)) + rng.normal(size=(400, 1, 2))
    solution = jaxperm.solve(logits, from_logits=True, max_iter=150)
    assert solution.converged.all()
    assert_allclose(solution.log_permanent, logits.trace(axis1=1, axis2=2), atol=5e-4)


@pytest.mark.parametrize("n, m", [(603, 603), (5, 60_001)])
def test_a_matrix_beyond_the_cache_matches_the_closed_form(n, m, rng):
    """Rank one, with every belief 1/m. Column scales would not factor out of a wide matrix."""
    rows, cols = rng.uniform(0.5, 2, (n, 1)), rng.uniform(0.5, 2, m) if n == m else np.ones(m)
    solution = jaxperm.solve(rows * cols, init=rng.normal(size=(n, m)))
    ones = n * np.log(m) + n * (m - 1) * np.log1p(-1 / m) - (m - n) * np.log((m - n) / m or 1)
    assert solution.converged and 1 < solution.iterations < 10
    assert_allclose(solution.log_permanent, ones + np.log(rows).sum() + np.log(cols).sum(), 1e-5, 5e-3)
    assert_allclose(solution.marginals, 1 / m, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [1.0, 0.8])
def test_float64_converges_between_points_on_a_line(fraction, rng, x64):
    x, noise = rng.normal(size=(2, 40, 30))
    sigmas = np.geomspace(0.04, 0.7, 40)[:, None, None]
    logits = -((x[:, :, None] - (x + 0.2 * noise)[:, None]) ** 2) / (2 * sigmas**2)
    solution = jaxperm.solve(logits, from_logits=True, fraction=fraction)
    assert solution.converged.all()


@pytest.mark.slow
def test_newtons_step_never_ends_worse_than_sweeps_alone(patch, rng, x64):
    x, y = rng.random((2, 4, 60, 2))
    squares = (x[:, :, None] - y[:, None]) ** 2
    logits = np.concatenate([-squares[..., 0] / 1e-4, -squares.sum(-1) / 1e-3])
    got = jaxperm.solve(logits, from_logits=True, max_iter=2000)
    patch(newton_trials, "_FIRST_TRIAL", 10**6)
    alone = jaxperm.solve(logits, from_logits=True, max_iter=2000)
    assert not got.converged.all() and got.iterations.max() == 2000
    assert_allclose(got.residual[~got.converged], alone.residual[~got.converged], rtol=1e-3)


@pytest.mark.slow
def test_the_default_limit_has_room_for_300_points_on_a_line(rng):
    x, y = rng.random((2, 300))
    solution = jaxperm.solve(np.float32(-((x[:, None] - y) ** 2) / 1e-6), from_logits=True)
    assert solution.converged and solution.iterations > 5000


@pytest.mark.slow
def test_a_tall_matrix_needs_about_as_few_sweeps_as_its_transpose(rng):
    wide = np.float32(2.5 * rng.normal(size=(20, 6, 300)))
    by_wide, by_tall = (jaxperm.solve(x, from_logits=True) for x in (wide, wide.swapaxes(1, 2)))
    assert np.median(by_tall.iterations) <= np.median(by_wide.iterations) + 1
    assert_allclose(by_tall.log_permanent, by_wide.log_permanent, atol=1e-3)
