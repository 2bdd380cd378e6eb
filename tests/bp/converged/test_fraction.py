"""Fractional beliefs, from Sinkhorn's at 0 to Bethe's at 1."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import entr

import jaxperm
from benchmarks.common import float64
from benchmarks.scenes import draw_scene
from jaxperm._bp.converged import linearised, outer_iteration
from jaxperm._bp.shared.powers import power_as_ratio
from jaxperm._runtime.settings import with_default_settings
from tests import reference

HARD = reference.every_family(10, 6)


def solve(logits, fraction, **options):
    return jaxperm.solve(logits, from_logits=True, fraction=fraction, **options)


@pytest.mark.parametrize("fraction", [0.0, 0.3, 0.5, 0.8, 0.99])
def test_every_family_converges_to_the_objectives_value(fraction):
    solution, truth = jax.tree.map(np.asarray, solve(HARD, fraction)), reference.log_permanent(HARD)
    assert solution.converged.all()
    assert_array_equal(solution.log_permanent == -np.inf, truth == -np.inf)
    kept = reference.ordinary(truth) & (np.abs(HARD).max((1, 2), where=HARD > -1e8, initial=0) < 100)
    beliefs, logits = solution.marginals[kept].astype(float), HARD[kept].clip(-1e3)
    objective = (beliefs * logits + entr(beliefs) - fraction * entr(1 - beliefs)).sum((1, 2))
    assert_allclose(solution.log_permanent[kept], objective, atol=2e-2)
    assert_allclose(beliefs.sum(2), 1, atol=1.1e-4)


def test_a_half_is_an_upper_bound_and_the_value_falls_with_the_fraction():
    truth = reference.log_permanent(HARD)
    kept = reference.ordinary(truth)
    values = np.array([solve(HARD, fraction).log_permanent for fraction in (0.0, 0.5, 0.8, 0.99)])[:, kept]
    margin = 1e-3 + 1e-6 * np.abs(truth[kept])
    assert (values[1] >= truth[kept] - margin).all() and (np.diff(values, axis=0) <= margin).all()


def test_a_half_is_exact_on_two_by_two(rng):
    logits = 3 * rng.normal(size=(16, 2, 2))
    solution = solve(logits, 0.5)
    assert_allclose(solution.log_permanent, reference.log_permanent(logits), atol=1e-4)
    assert_allclose(solution.marginals, reference.marginals(logits), atol=2e-4)


def test_the_optimum_is_stationary_with_masks_and_unmatched_weights(rng):
    """Each fraction has a matrix of its own. The lines' multipliers are read off the unmatched beliefs."""
    fraction, logits = np.linspace(0, 1, 16), rng.normal(size=(16, 4, 5))
    rows, cols = rng.normal(size=(16, 4)), rng.normal(size=(16, 5))
    logits[:, 3] = np.nan
    options = {"row_mask": np.arange(4) < 3, "unmatched_rows": rows, "unmatched_cols": cols, "tol": 1e-6}
    solution = solve(logits, fraction, **options)
    beliefs, c = np.asarray(solution.marginals, float)[:, :3], fraction[:, None]
    by_row = rows[:, :3] - (1 + c) / 2 * np.log(1 - beliefs.sum(2))
    by_col = cols - (1 + c) / 2 * np.log(1 - beliefs.sum(1))
    slope = logits[:, :3] - np.log(beliefs) - c[..., None] * np.log(1 - beliefs)
    assert_allclose(slope, by_row[:, :, None] + by_col[:, None], atol=1e-3)
    assert solve(logits, fraction, **options, init=solution.messages).iterations.max() <= 2


def test_two_orders_match_finite_differences_in_the_logits_and_the_fraction(rng, x64):
    @jax.jit
    def run(x):
        solution = solve(x[:3, :4], x[3, 4], unmatched_rows=x[:3, 4], unmatched_cols=x[3, :4], tol=1e-12)
        return jax.numpy.append(solution.marginals, solution.log_permanent)

    for spread, fraction in ((1, 0.1), (5, 0.8)):
        x, direction = spread * rng.normal(size=(4, 5)), rng.normal(size=(4, 5))
        x[3, 4] = fraction
        assert_allclose(jax.jvp(run, (x,), (direction,))[1], reference.slope(run, x, direction), 1e-4, 1e-5)


def test_near_duplicates_are_nearly_a_coin_toss():
    odds, free = 1e4 * np.array([[1.1, 1.0], [1.0, 1.0]]), {"unmatched_rows": 1.0, "unmatched_cols": 1.0}
    truth = reference.marginals(np.log(odds), 0.0, 0.0)
    assert_allclose(jaxperm.marginals(odds, method="exact", **free), truth, atol=1e-5)
    assert_allclose(jaxperm.marginals(odds, fraction=0.8, **free), truth, atol=0.04)


@pytest.mark.parametrize("fraction", [-0.1, 1.1, np.nan])
@pytest.mark.parametrize(
    "function",
    [jaxperm.solve, jaxperm.log_marginals, jaxperm.Matching, functools.partial(jaxperm.set_loss, temperature=1.0)],
)
def test_a_fraction_out_of_range_is_named(function, fraction):
    with pytest.raises(ValueError, match=r"fraction.*between 0"):
        function(np.ones((2, 2)), fraction=fraction)


def test_the_exact_method_takes_no_fraction():
    with pytest.raises(ValueError, match="leave it at 1"):
        jaxperm.marginals(np.ones((2, 2)), method="exact", fraction=0.8)


def test_a_traced_fraction_out_of_range_spoils_its_matrix_alone():
    values = jax.jit(lambda c: jaxperm.log_permanent(np.ones((2, 2, 2)), fraction=c))(np.array([0.5, 2.0]))
    assert_allclose(values, [np.log(2), np.nan], atol=1e-5)


def test_the_sweeps_power_is_right_to_rounding():
    beliefs, fractions = np.linspace(0, 0.75, 301, dtype=np.float32)[:, None], np.linspace(0, 1, 21, dtype=np.float32)
    got = np.divide(*jax.jit(with_default_settings(power_as_ratio))(1 - beliefs, fractions))
    assert_allclose(got, (1 - beliefs.astype(float)) ** fractions, rtol=1e-6)


def test_large_tiles_agree_with_float64():
    logits = reference.every_family(4, 12)
    single = jaxperm.solve(logits, from_logits=True, fraction=0.8)
    with float64():
        double = jaxperm.solve(logits.astype(float), from_logits=True, fraction=0.8, tol=1e-6)
    assert single.converged.all() and double.converged.all()
    assert_allclose(single.log_permanent, double.log_permanent, 1e-6, 5e-4)
    assert_allclose(single.marginals, double.marginals, atol=2e-3)


def test_two_close_tracks_are_as_the_readme_says():
    weights, lines = np.array([[50.0, 40], [40, 50]]), {"unmatched_rows": 0.1, "unmatched_cols": 1.0}
    got = [jaxperm.marginals(weights, **lines, **how)[0, 0] for how in ({"method": "bethe"}, {"fraction": 0.8}, {})]
    assert_allclose(got, [0.96, 0.72, 0.61], atol=0.006)


@pytest.mark.slow
def test_a_stall_at_fraction_0_suggests_a_larger_one(rng):
    with pytest.warns(jaxperm.ConvergenceWarning, match="fraction near 0, raise that"):
        jaxperm.marginals(10 * rng.normal(size=(4, 4)), from_logits=True, fraction=0.0, max_iter=8)


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": -1.0, "unmatched_cols": 0.5}], ids=["perfect", "partial"])
def test_linearised_sweeps_end_where_exact_ones_do_and_within_max_iter(options, rng):
    """Any `damping` turns them off."""
    solve = functools.partial(jaxperm.solve, 2 * rng.normal(size=(40, 6, 6)), from_logits=True, fraction=0.8, **options)
    cheap, exact = solve(), solve(damping=1e-9)
    assert (cheap.iterations != exact.iterations).any()
    assert_allclose(cheap.marginals, exact.marginals, atol=3e-4)
    assert_allclose(cheap.log_permanent, exact.log_permanent, atol=1e-4)
    assert all(solve(max_iter=limit).iterations.max() <= limit for limit in (3, 6, 7, 8, 9, 10))


@pytest.mark.slow
def test_over_relaxation_saves_a_fifth_of_the_sweeps_on_tracking(patch):
    logits, options = draw_scene("tracking", 16, 40)
    relaxed = solve(logits, 0.8, **options)
    patch(linearised, "_OVER_RELAXATION", 0.0)
    plain = solve(logits, 0.8, **options)
    assert relaxed.iterations.mean() < 0.8 * plain.iterations.mean()
    assert_allclose(relaxed.marginals, plain.marginals, atol=3e-4)


@pytest.mark.slow
def test_damping_leaves_only_the_first_outer_iteration_of_a_large_matrix_alone(patch):
    logits, options = draw_scene("trained", 4, 40)

    def marginals_after(*limits):
        return [solve(logits, 0.8, max_iter=limit, tol=1e-12, **options).marginals for limit in limits]

    first, second = marginals_after(9, 12)  # the fast path gives up after one sweep
    patch(outer_iteration, "_BUILT_IN_DAMPING", 0.9)
    first_if_slowed, second_if_slowed = marginals_after(9, 12)
    assert_array_equal(first, first_if_slowed)
    assert np.abs(second - second_if_slowed).max() > 1e-4
