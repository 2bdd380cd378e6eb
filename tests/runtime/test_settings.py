"""JAX's own settings and transformations. The strict promotion settings are on in every test."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm import Matching
from tests import reference

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
CALLS = {
    "solve": jaxperm.solve,
    "log_permanent": jaxperm.log_permanent,
    "marginals": jaxperm.marginals,
    "log_marginals": lambda x: jaxperm.log_marginals(x, fraction=0.8, unmatched_rows=1.0, unmatched_cols=1.0),
    "exact": jaxperm.log_permanent_exact,
    "bounds": jaxperm.log_permanent_bounds,
    "corrected": jaxperm.log_permanent_corrected,
    "sampled": lambda x: jaxperm.log_permanent_sampled(KEY, x),
    "estimate": lambda x: jaxperm.estimate(KEY, x),
    "matching_loss": lambda x: jaxperm.matching_loss(x, [0, 1, 2, 3], method="bethe"),
    "set_loss": lambda x: jaxperm.set_loss(x, 1.0, method="bethe"),
    "Matching": lambda x: (lambda d: (d.log_partition(), d.entropy(), d.mode(), d.sample(KEY)))(
        Matching(x, method="bethe")
    ),
    "log_kernel": lambda x: jaxperm.log_kernel(x, x),
    "gram": lambda x: jaxperm.gram([x, x]),
    "nearest_psd": jaxperm.nearest_psd,
}


class Parameter:
    """An array by the protocol alone, as Flax's parameters are."""

    def __init__(self, array):
        self.array = array

    def __jax_array__(self):
        return self.array


SOFT = {"from_logits": True, "fraction": 0.8}


@pytest.mark.parametrize("name", CALLS)
def test_guards_and_the_array_protocol_change_nothing(name, rng):
    weights = jnp.asarray(rng.uniform(size=(4, 4)) ** 8)
    with jax.transfer_guard("disallow"), jax.debug_infs(True):
        guarded = CALLS[name](Parameter(weights))
    jax.tree.map(assert_array_equal, guarded, CALLS[name](weights))


TRACED = {name: call for name, call in CALLS.items() if name not in ("gram", "nearest_psd")} | {
    "exact logs": lambda x: jaxperm.log_marginals(jnp.tile(x, (2, 2))),
    "large estimate": lambda x: jaxperm.estimate(KEY, jnp.tile(x, (6, 6)))[0],
    "soft_assignment": lambda x: jaxperm.soft_assignment(jnp.tile(x, (2, 2))),
    "optimal_assignment": jaxperm.optimal_assignment,
    "hard loss": lambda x: jaxperm.set_loss(x, 0),
    "top_k": lambda x: Matching(x).top_k(2),
    "kl_divergence": lambda x: Matching(x, "bethe").kl_divergence(Matching(2 * x, "bethe")),
    "Sparse": lambda x: jaxperm.marginals(jaxperm.Sparse(x[0], np.arange(4), np.arange(4), (9, 4))),
}


@pytest.mark.parametrize("name", TRACED)
def test_no_tracer_leaks(name):
    def total(stack):
        return sum(x.sum().astype(float) for x in jax.tree.leaves(jax.vmap(TRACED[name])(stack)))

    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(total), jnp.ones((3, 4, 4))).shape == (3, 4, 4)


def test_a_compiled_gradient_passes_the_guards():
    logits, step = (
        jnp.asarray(5 * np.eye(4)),
        jax.jit(jax.grad(lambda x: jaxperm.set_loss(Parameter(x), 0.01, method="bethe"))),
    )
    with jax.transfer_guard("disallow"), jax.debug_infs(True):
        gradient = step(logits)
    assert_allclose(gradient, (1 - np.eye(4)) / 3, atol=1e-4)


SCANNED = {
    "bethe": lambda x: jaxperm.log_permanent(x, from_logits=True),
    "exact": lambda x: jaxperm.log_permanent_exact(x, from_logits=True),
    "set_loss": lambda x: jaxperm.set_loss(-x, 0.5, fraction=0.8),
}


@pytest.mark.parametrize("name", SCANNED)
def test_second_derivatives_in_a_scan_are_those_outside(name, rng):
    logits = reference.every_family(2, 4)
    logits = logits[reference.ordinary(reference.log_permanent(logits))]
    direction = rng.normal(size=logits.shape).astype(np.float32)

    def product(x, direction, function):
        return jax.grad(lambda x: jnp.vdot(jax.grad(function)(x), direction))(x)

    inside = jax.jit(lambda x: product(x, direction, lambda x: lax.map(SCANNED[name], x).sum()))(logits)
    outside = jax.jit(lambda x: lax.map(lambda item: product(*item, SCANNED[name]), (x, direction)))(logits)
    assert np.abs(outside).max() > 0.1
    assert_allclose(inside, outside, 1e-3, 1e-3, equal_nan=False)


def test_a_second_derivative_passes_through_vmap_of_a_scan(rng):
    def outer(mapped):
        def total(x):
            return jax.vmap(lambda task: mapped(functools.partial(jaxperm.log_permanent, **SOFT), task))(x).sum()

        return jax.jit(jax.grad(lambda x: (jax.grad(total)(x) ** 2).sum()))(logits)

    logits = np.float32(rng.normal(size=(2, 3, 4, 4)))
    assert_allclose(outer(jax.lax.map), outer(lambda f, x: f(x)), atol=1e-4)
