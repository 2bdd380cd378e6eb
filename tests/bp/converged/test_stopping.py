"""The status of each matrix, whatever the stopping rule."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxperm
from jaxperm._bp.converged import stopping
from jaxperm._problem import status
from jaxperm._problem.checks import check_arguments
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import choose_solver

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("accepts_anything", [False, True])
def test_no_rule_makes_an_impossible_matrix_look_solved(accepts_anything, patch, rng):
    if accepts_anything:
        patch(stopping, "terminate", lambda state, config: jnp.ones_like(state.residual, bool))
    logits = np.float32(rng.normal(size=(4, 12, 12)))
    logits[1, :7, 6:] = -np.inf  # seven rows share six columns
    logits[2, 0, 0] = np.nan
    logits[3] *= 10

    @jax.jit
    @with_default_settings
    def solve(logits):
        arguments = check_arguments(logits, True)
        return choose_solver(arguments, max_iter=np.array([99, 99, 99, 1]))[0].value(arguments.problem())

    value, ended = solve(logits)
    assert_array_equal(ended, [status.CONVERGED, status.NO_MATCHING, status.INVALID, status.OUT_OF_SWEEPS])
    assert value[1] == -np.inf


@pytest.mark.parametrize("options", [{}, {"col_counts": 2}], ids=["plain", "counts"])
def test_another_rule_is_obeyed_but_never_at_a_large_residual(options, patch, rng):
    logits = np.float32(np.geomspace(0.5, 10, 64)[:, None, None] * rng.normal(size=(64, 12, 6 if options else 12)))
    solve = functools.partial(jaxperm.solve, logits, from_logits=True, **options)
    expected = solve()
    patch(stopping, "terminate", lambda state, config: state.sweeps >= 2)
    got = solve()
    assert got.converged.all() and got.iterations.sum() < expected.iterations.sum()
    assert 1e-3 < got.residual.max() <= 0.5 / 12
