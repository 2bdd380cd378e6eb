"""The public functions inside a caller's own program, with XLA's optimiser on: `XLA_FLAGS= pytest` runs these."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperm
from jaxperm import Matching
from tests.conftest import IS_QUICK

pytestmark = [pytest.mark.optimised, pytest.mark.skipif(IS_QUICK, reason="it needs XLA's optimiser: set XLA_FLAGS=")]

KEY, LOGITS = jax.random.key(0), {"from_logits": True}
SOFT, EXACT = {**LOGITS, "fraction": 0.8}, {**LOGITS, "method": "exact"}
IDENTITY = np.arange(7)


def tiny(x):
    return x[:, 3:, 3:]


def listed(x):
    return jaxperm.Sparse(x.reshape(len(x), 49), *np.divmod(np.arange(49), 7), (7, 7))


def with_gradient(function):
    def run(x):
        result, pull_back = jax.vjp(function, x)
        return result, pull_back(jnp.cos(jnp.arange(result.size, dtype=result.dtype)).reshape(result.shape))[0]

    return run


FUNCTIONS = {
    "few sweeps": with_gradient(functools.partial(jaxperm.marginals, **SOFT, num_sweeps=2)),
    "few sweeps, wide": with_gradient(lambda x: jaxperm.marginals(x[:, 2:], **SOFT, num_sweeps=1)),
    "few sweeps, tall": lambda x: jaxperm.marginals(x[:, :, 2:], **SOFT, num_sweeps=1),
    "few sweeps, sparse": lambda x: jnp.exp(jaxperm.log_marginals(listed(x), **SOFT, num_sweeps=1).pairs),
    "tiny": with_gradient(lambda x: jaxperm.marginals(tiny(x), **EXACT)),
    "exact": lambda x: (jaxperm.log_permanent_exact(x, **LOGITS), jaxperm.marginals(x, **EXACT)),
    "exact logs": lambda x: jnp.exp(jaxperm.log_marginals(tiny(x), **EXACT).pairs),
    "exact losses": lambda x: (
        jaxperm.matching_loss(tiny(x), IDENTITY[:4], method="exact"),
        jaxperm.set_loss(-tiny(x), 0.3, method="exact"),
        Matching(tiny(x), "exact").entropy(),
    ),
    "soft_assignment": lambda x: jaxperm.soft_assignment(x, 0.7),
    "losses of few sweeps": lambda x: (
        jaxperm.matching_loss(x, IDENTITY, num_sweeps=9, method="bethe"),
        with_gradient(lambda x: jaxperm.set_loss(-x[:, 1:], 0.3, num_sweeps=30, fraction=0.8))(x),
    ),
    "hard loss": lambda x: jaxperm.set_loss(-x, 0, method="bethe"),
    "solve": lambda x: jaxperm.solve(x, **SOFT)[:2],
    "log_permanent": with_gradient(functools.partial(jaxperm.log_permanent, **SOFT)),
    "log_marginals": lambda x: jnp.exp(jaxperm.log_marginals(x, **SOFT).pairs),
    "matching_loss": lambda x: jaxperm.matching_loss(x, IDENTITY, method="bethe"),
    "set_loss": with_gradient(lambda x: jaxperm.set_loss(-x, 0.3, fraction=0.8)),
    "divergence": lambda x: Matching(x, method="bethe").kl_divergence(Matching(x[::-1], method="bethe")),
    "ranking": lambda x: (Matching(x).mode(), Matching(x).top_k(2).scores),
    "bounded": lambda x: (jaxperm.log_permanent_bounds(x, **LOGITS), jaxperm.log_permanent_corrected(x, **LOGITS)[0]),
    "sampled": lambda x: jaxperm.log_permanent_sampled(KEY, x, 256, **LOGITS).log_permanent,
    "estimate": lambda x: jaxperm.estimate(KEY, x, **LOGITS),
    "log_kernel": lambda x: jaxperm.log_kernel(x, np.eye(7), subkernel=jnp.dot),
}


def biases(rng):
    """Padding, additive padding, a dummy column, a constant row, and moderate constants along all lines."""
    is_last = np.arange(7) == 6
    yield -1e9 * (is_last[:, None] | is_last)
    yield -1e9 * is_last[:, None] - 1e9 * is_last
    yield 1e9 * is_last
    yield 3e12 * is_last[:, None]
    yield 5 * rng.normal(size=(7, 1)) + 5 * rng.normal(size=7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_bias_and_a_scale_before_the_call_give_what_they_give_without_jit(name, rng):
    """The expected result has its logits made op by op, so that no kernel holds both the product and the call."""
    function = FUNCTIONS[name]
    apart, together = jax.jit(function), jax.jit(lambda x, bias, scale: function((x + bias) * scale))
    for bias in biases(rng):
        bias, scale = np.float32(np.broadcast_to(bias, (8, 7, 7))), np.float32(rng.uniform(5, 20))
        x = np.float32(0.1 * rng.normal(size=(8, 7, 7)))
        got, expected = together(x, bias, scale), apart((x + bias) * scale)
        for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
            assert np.isfinite(a).all()
            assert_allclose(a, b, 1e-5, 2e-3)
