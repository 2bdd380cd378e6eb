"""Outside `jit` the input of the converged and of the exact solver is padded, and no result shows it."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm._bp.converged import eager
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.status import ALL_COMPUTED, PENDING
from jaxperm._solvers.choice import choose_solver
from jaxperm._solvers.running import run


@pytest.fixture
def stages(monkeypatch):
    """The shapes on which the host runs the fast path, and how many matrices it sends on to the solver."""
    calls = []
    run_fast_path, run_solver = eager.run_fast_path, eager.run_solver

    def fast_path(outputs, platform, problem, config):
        calls.append(problem.edges.pairs.shape)
        return run_fast_path(outputs, platform, problem, config)

    def solver(*arguments):
        calls.append(int((arguments[-2].status == PENDING).sum()))
        return run_solver(*arguments)

    monkeypatch.setattr(eager, "run_fast_path", fast_path)
    monkeypatch.setattr(eager, "run_solver", solver)
    return calls


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({}, (32, 32)),
        ({"num_sweeps": 8}, (5, 6)),
        ({"method": "exact"}, (8, 8)),
        ({"temperature": np.zeros(())}, (5, 6)),
    ],
    ids=["converged", "fixed", "exact", "hard"],
)
def test_only_solvers_that_compile_slowly_get_padded_matrices(options, shape):
    arguments = check_arguments(np.ones((5, 6)), False)
    seen = []
    run(lambda _, given: (seen.append(given.shape) or (), ALL_COMPUTED), *choose_solver(arguments, **options))
    assert seen == [shape]


@pytest.mark.parametrize("tol", [None, 0.01, 0.1])
def test_it_stops_at_the_same_sweep_with_and_without_jit(tol, rng):
    solve, weights = functools.partial(jaxperm.solve, tol=tol), np.float32(rng.uniform(size=(8, 5, 5)))
    plain, jitted = solve(weights), jax.jit(solve)(weights)
    assert_array_equal(plain.iterations, jitted.iterations)
    assert_allclose(plain.marginals, jitted.marginals, atol=1e-6)
    assert_array_equal(solve(weights, init=plain.messages).iterations, 1)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_a_plain_vmap_runs_as_a_stack_of_a_bucketed_length(transform, stages, rng):
    function = functools.partial(jaxperm.log_permanent, from_logits=True)
    logits = np.float32(0.5 * rng.normal(size=(21, 6, 6)))
    logits[0] *= 20
    got = jax.vmap(transform(function))(logits)
    jax.vmap(jax.vmap(transform(function)))(logits[1:].reshape(4, 5, 6, 6))
    assert stages == [(64, 6, 6), 1, (64, 6, 6)]  # the padding never reaches the solver
    expected = (
        jaxperm.marginals(logits, from_logits=True, method="bethe") if transform is jax.grad else function(logits)
    )
    assert_array_equal(got, expected)


@pytest.mark.parametrize("mapped", [jax.vmap, lambda f: functools.partial(jax.lax.map, f)], ids=["vmap", "scan"])
def test_a_plain_map_keeps_second_derivatives(mapped, rng):
    function = functools.partial(jaxperm.log_permanent, from_logits=True, fraction=0.8)
    logits, direction = np.float32(0.3 * rng.normal(size=(2, 2, 4, 4)))
    gradient = jax.grad(lambda x: mapped(function)(x).sum())
    _, got = jax.jvp(gradient, (logits,), (direction,))
    beliefs = functools.partial(jaxperm.marginals, from_logits=True, fraction=0.8)
    _, expected = jax.jvp(beliefs, (logits,), (direction,))
    assert np.abs(expected).max() > 0.01
    assert_allclose(got, expected, atol=1e-5)


def test_ties_fall_the_same_way_with_and_without_jit(rng):
    def hard(costs):
        gradient = jax.grad(lambda x: jaxperm.set_loss(x, temperature=0))(costs)
        return jaxperm.optimal_assignment(costs), jaxperm.Matching(-costs).mode(), gradient

    jitted = jax.jit(hard)
    for costs in np.float32(rng.integers(0, 3, (20, 4, 4))):
        for plain, expected in zip(hard(costs), jitted(costs), strict=True):
            assert_array_equal(plain, expected)
