"""The accelerator's plan, run on the CPU, and its lowering for GPUs and TPUs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from benchmarks.families import draw
from tests import reference
from tests.test_batching import assert_same_solutions, solve

KEY = jax.random.key(0)


@pytest.fixture
def accelerate(patch):
    return lambda: patch(lax, "platform_dependent", lambda *args, default, **_: default(*args))


def test_the_plan_gives_the_same_results(accelerate):
    stacks = [reference.every_family(6, m)[:, :n] for n, m in [(6, 6), (34, 36)]]
    expected = list(map(solve, stacks))
    accelerate()
    for logits, solution in zip(stacks, expected, strict=True):
        assert_same_solutions(solve(logits), solution)


def test_the_plans_exact_values_modes_and_draws_are_right(accelerate):
    logits = reference.every_family(8, 6)
    truth, best = reference.log_permanent(logits), reference.enumerate_logits(logits)[1].max(-1)
    exists = truth > -np.inf
    accelerate()
    assert_allclose(jaxperm.log_permanent_exact(logits, from_logits=True), truth, 1e-6, 5e-4)
    mode = np.asarray(jaxperm.Matching(logits).mode())
    weight = np.take_along_axis(logits.astype(float), mode[..., None], -1).sum((1, 2))
    assert_allclose(weight[exists], best[exists], 1e-6, 1e-3)
    value, error, _ = map(np.asarray, jaxperm.log_permanent_sampled(KEY, logits, 1024, from_logits=True))
    assert_array_equal(value > -np.inf, exists)
    assert (np.abs(value[exists] - truth[exists]) < 6 * error[exists] + 2e-3).all()


def test_a_peaked_stack_makes_the_host_wait_few_times(accelerate, patch):
    trips, while_loop = [], lax.while_loop

    def counted(condition, body, start):
        return while_loop(condition, lambda state: (jax.debug.callback(lambda: trips.append(1)), body(state))[1], start)

    accelerate()
    patch(lax, "while_loop", counted)
    assert solve(draw("normal x10", 40, 60)).converged.all()
    jax.effects_barrier()
    assert 0 < len(trips) <= 100


def total(w):
    return jaxperm.log_permanent(w).sum()


def listed(w):
    return jaxperm.Sparse(w.reshape(300, 36), *np.divmod(np.arange(36), 6), (6, 6))


EXPORTED = {
    "value": jaxperm.log_permanent,
    "gradient": jax.grad(total),
    "product": lambda w: jax.jvp(jax.grad(total), (w,), (w,))[1],
    "exact": lambda w: (jaxperm.log_permanent_exact(w), jaxperm.log_permanent_exact(jnp.tile(w[0], (3, 3))[:13, :13])),
    "corrected": jaxperm.log_permanent_corrected,
    "sampled": lambda w: jaxperm.log_permanent_sampled(KEY, w),
    "sparse layer": jax.grad(lambda w: jaxperm.log_marginals(listed(w), fraction=0.8).pairs.sum()),
    "estimate": lambda w: jaxperm.estimate(KEY, jnp.tile(w[0], (5, 5))),
}


@pytest.mark.parametrize("name", EXPORTED)
def test_it_lowers_for_accelerators(name):
    traced = jax.jit(EXPORTED[name]).trace(jnp.ones((300, 6, 6)))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
        if name in ("value", "gradient", "product", "exact"):
            assert "6x6x300xf32" in text and "6x6x64xf32" not in text  # the whole stack at once
