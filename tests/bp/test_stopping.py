"""The status of each matrix, whatever the stopping rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxperm._bp import stopping
from jaxperm._problem import status
from jaxperm._problem.checks import check_arguments
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import choose_solver

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("accepts_anything", [False, True])
def test_no_rule_makes_an_impossible_matrix_look_solved(accepts_anything, patch, rng):
    if accepts_anything:
        patch(stopping, "_meets_rule", lambda graph, rows, cols, residual, config: jnp.ones_like(residual, bool))
    logits = np.float32(rng.normal(size=(4, 12, 12)))
    logits[1, :7, 6:] = -np.inf  # seven rows share six columns
    logits[2, 0, 0] = np.nan
    logits[3] *= 10

    @jax.jit
    @with_default_settings
    def solve(logits):
        arguments = check_arguments(logits, True)
        return choose_solver(arguments, max_iter=np.array([99, 99, 99, 1])).value(arguments.problem())

    value, ended = solve(logits)
    assert_array_equal(ended, [status.CONVERGED, status.NO_MATCHING, status.INVALID, status.OUT_OF_SWEEPS])
    assert value[1] == -np.inf
