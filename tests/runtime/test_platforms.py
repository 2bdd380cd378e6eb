"""The accelerator's tiling and its unordered sums, run on the CPU."""

import functools

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from benchmarks.families import draw
from jaxperm._estimators.estimate.states import reproducible_segment_sum
from jaxperm._estimators.smc import pooling
from jaxperm._problem import arrays, layouts
from jaxperm._problem.problem import Edges
from jaxperm._runtime import bucketing, continuous_batching, platforms
from jaxperm._runtime.settings import with_default_settings
from tests import reference
from tests.bp.converged import test_solver
from tests.runtime.test_batching import assert_same_solutions, solve

pytestmark = pytest.mark.slow

TRACES_EVERY_PLATFORM = True
KEY = jax.random.key(0)


@pytest.fixture(scope="module", autouse=True)
def accelerate():
    """Tiles count as wide much sooner than on a device, so that small stacks narrow."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lax, "platform_dependent", lambda *args, default, **_: default(*args))
        patch.setattr(continuous_batching, "WIDE_ENTRIES", 2**12)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def hard():
    logits = reference.every_family(15, 6)
    return logits, solve(logits), reference.log_permanent(logits)


@pytest.mark.parametrize(
    "check",
    [
        test_solver.test_bounds_hold_against_brute_force,
        test_solver.test_minus_infinity_exactly_without_a_matching,
        test_solver.test_hard_matrices_converge_to_doubly_stochastic_beliefs,
        test_solver.test_warm_start_saves_sweeps,
        functools.partial(test_solver.test_a_very_low_logit_works_as_a_mask, -1e9),
        functools.partial(test_solver.test_max_iter_holds_for_each_matrix, 11),
    ],
)
def test_the_accelerators_tiling_passes_the_value_tests(check, hard):
    check(hard)


def test_the_accelerators_tiling_gives_the_cpus_results():
    logits = reference.every_family(1, 36)[:16, :34]
    got = solve(logits)
    one_by_one = jax.tree.map(lambda *parts: np.stack(parts), *map(solve, logits))  # as the CPU takes them
    assert_same_solutions(got, one_by_one)


def test_its_exact_values_modes_and_draws_are_right():
    logits = reference.every_family(8, 6)
    truth, best = reference.log_permanent(logits), reference.enumerate_logits(logits)[1].max(-1)
    exists = truth > -np.inf
    assert_allclose(jaxperm.log_permanent_exact(logits, from_logits=True), truth, 1e-6, 5e-4)
    mode = np.asarray(jaxperm.Matching(logits).mode())
    weight = np.take_along_axis(logits.astype(float), mode[..., None], -1).sum((1, 2))
    assert_allclose(weight[exists], best[exists], 1e-6, 1e-3)
    value, error, _ = map(np.asarray, jaxperm.log_permanent_sampled(KEY, logits, 1024, from_logits=True))
    assert_array_equal(value > -np.inf, exists)
    assert (np.abs(value[exists] - truth[exists]) < 6 * error[exists] + 2e-3).all()


@pytest.mark.parametrize("options", [{}, {"col_counts": [2, 1, 1, 2, 0, 1], "fraction": 0.8}], ids=["plain", "counts"])
def test_its_one_pass_sweep_gives_the_layers_beliefs(options, rng):
    logits = np.float32(np.round(2 * rng.normal(size=(30, 6, 6))))  # with ties
    options = {"from_logits": True, "num_sweeps": 3, **options}
    gradient = jax.grad(lambda x: jaxperm.log_permanent(x, **options).sum())(logits)
    assert_allclose(gradient, jaxperm.marginals(logits, method="bethe", **options), atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": 0.0}, {"col_counts": [2, 1, 3, 1]}], ids=str)
def test_its_sweeps_have_the_cpus_first_and_second_derivatives(options, monkeypatch, rng):
    logits = np.float32(np.round(2 * rng.normal(size=(5, 7, 4))))  # with ties
    logits[0, 0, 1:] = -np.inf
    direction = np.float32(rng.normal(size=logits.shape))

    def loss(x):
        return (jaxperm.marginals(x, from_logits=True, num_sweeps=2, **options) ** 2).sum()

    def derivatives():
        jax.clear_caches()
        return jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (direction,)))(logits)

    got = derivatives()
    monkeypatch.setattr(lax, "platform_dependent", lambda *args, cpu, **_: cpu(*args))
    expected = derivatives()
    jax.clear_caches()
    assert_allclose(got, expected, atol=1e-4, equal_nan=False)


def test_a_peaked_stack_makes_the_host_wait_few_times_and_finished_matrices_stop(monkeypatch):
    widths, while_loop = [], lax.while_loop

    def counted(condition, body, start):
        width = max(x.shape[-1] for x in jax.tree.leaves(start) if x.ndim)
        return while_loop(condition, lambda x: (jax.debug.callback(lambda: widths.append(width)), body(x))[1], start)

    monkeypatch.setattr(lax, "while_loop", counted)
    solution = solve(draw("normal x10", 64, 14))  # a shape of its own, so that no cached program serves
    jax.effects_barrier()
    assert solution.converged.all() and 0 < len(widths) <= 100
    assert widths.count(64) < solution.iterations.max() // 8 and 16 in widths


def test_no_verdict_depends_on_the_order_of_a_sum(monkeypatch, rng):
    """Each segment sum takes a new order. The tolerance is so tight that rounding decides when a matrix stops."""
    ordered = layouts.scatter

    def shuffled(combine, start, size, index, terms):
        if combine == "add":
            shape = jax.ShapeDtypeStruct((len(index),), np.int32)
            order = jax.pure_callback(lambda x: rng.permutation(len(x)).astype(np.int32), shape, terms)
            index, terms = index[order], terms[order]
        return ordered(combine, start, size, index, terms)

    monkeypatch.setattr(layouts, "scatter", shuffled)
    logits = np.float32(rng.normal(size=(64, 49)))
    matrix = jaxperm.Sparse(logits, *np.divmod(np.arange(49), 7), (7, 7))
    first, second = (jaxperm.solve(matrix, from_logits=True, tol=3e-7, max_iter=400) for _ in range(2))
    assert (first.residual != second.residual).any()
    assert first.converged.all() and second.converged.all()
    assert_allclose(first.marginals, second.marginals, atol=1e-5)


def test_merged_states_weigh_the_same_in_any_order(rng):
    segment = rng.integers(0, 30, 3000)
    weight = np.float32(np.exp(rng.normal(0, 2, 3000)))
    weight *= np.float32(10.0**-segment)
    add = jax.jit(with_default_settings(reproducible_segment_sum))
    order = rng.permutation(3000)
    assert_array_equal(add(segment, weight), add(segment[order], weight[order]))
    assert_allclose(add(segment, weight), np.bincount(segment, weight, 3000), rtol=2e-6)


@pytest.mark.parametrize(("most_copied", "programs"), [(2**20, 0), (0, 2)], ids=["small", "large"])
def test_a_new_length_of_stack_compiles_little_on_an_accelerator(most_copied, programs, monkeypatch, caplog, rng):
    monkeypatch.setattr(platforms, "_is_on_cpu", lambda _: False)
    monkeypatch.setattr(platforms, "_MAX_COPIED_ENTRIES", most_copied)
    stack = np.float32(rng.normal(size=(60, 3, 3)))
    first, second = jax.device_put((stack[:50], stack[: 51 + programs]))
    bucketing.with_bucketed_length(lambda x: x, (first, first), first.shape[:1])
    with jax.log_compiles():
        results = bucketing.with_bucketed_length(lambda x: x, (second, second), second.shape[:1])
        assert caplog.text.count("Compiling") == programs
        assert arrays.extremes(second) == (stack[: len(second)].min(), stack[: len(second)].max())
    assert caplog.text.count("Compiling") == 2 * programs
    assert_array_equal(results, [second, second])


def test_one_surviving_origin_has_an_infinite_error_even_if_division_is_approximate():
    one, beliefs = np.float32(1), Edges(np.ones((2, 2), np.float32))
    for units in range(4):
        sums = pooling._Sums(1, 0 * one, one, one - units * np.finfo(one).eps, None)
        assert pooling._summarise(sums, 256 * one, beliefs).standard_error == np.inf
