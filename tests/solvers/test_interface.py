"""What holds for every solver, through the interface that the public functions use."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxperm._problem.checks import check_arguments
from jaxperm._problem.status import has_succeeded
from jaxperm._runtime.settings import with_default_settings
from jaxperm._solvers.choice import choose_solver
from tests import reference

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("options", [{}, {"num_sweeps": 9}, {"method": "exact"}], ids=str)
def test_each_method_gives_the_truth_on_a_tree(options, rng):
    logits, rows = np.float32(rng.normal(size=(2, 5, 3, 3)))
    logits[:, ~np.bool_(np.eye(3) + np.eye(3, k=1))] = -np.inf

    @jax.jit
    @with_default_settings
    def every_method(logits):
        arguments = check_arguments(logits, True, unmatched_rows=rows[:, 0], unmatched_cols=0.0)
        solver, problem = choose_solver(arguments, **options)[0], arguments.problem()
        optimum, entropy = solver.optimum_and_entropy(problem)
        reduced = solver.reduced(problem, with_beliefs=True)
        beliefs = [optimum.beliefs, solver.optimum(problem).beliefs, solver.beliefs(problem)[0], reduced.beliefs]
        marginals = [edges.pairs for edges in beliefs] + [jax.numpy.exp(solver.log_beliefs(problem)[0].pairs)]
        nothing_matched = reduced.problem.edges.rows.sum(-1) + reduced.problem.edges.cols.sum(-1) - reduced.value
        return [optimum.value, solver.value(problem).value], marginals, entropy, nothing_matched, optimum.status

    values, marginals, entropy, nothing_matched, status = every_method(logits)
    truth, (_, p) = reference.log_permanent(logits, rows[:, 0], 0.0), reference.probabilities(logits, rows[:, 0], 0.0)
    assert_allclose(values, [truth] * 2, atol=1e-4)
    assert_allclose(marginals, [reference.marginals(logits, rows[:, 0], 0.0)] * 5, atol=1e-4)
    assert_allclose(entropy, -(p * np.log(np.where(p > 0, p, 1))).sum(-1), atol=1e-3)
    assert_allclose(nothing_matched, rows[:, 0].sum(-1) - truth, atol=1e-4)
    assert has_succeeded(status).all()
