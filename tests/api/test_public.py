"""Every public function with its gradient, against the enumeration.

One shape serves all, so that they share programs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm import Matching
from tests import reference

KEY, SOFT = jax.random.key(0), {"from_logits": True, "fraction": 0.5}
LOGITS = np.float32([[[0.3, -1.0], [0.8, 1.5]], [[2.0, 0.0], [3.0, -1.0]]])
TRUTH, MARGINALS = reference.log_permanent(LOGITS), reference.marginals(LOGITS)
IDENTITY = np.arange(2)


def listed(x):
    return jaxperm.Sparse(x.reshape(2, 4), [0, 0, 1, 1], [0, 1, 0, 1], (2, 2))


def chosen(x):
    return jnp.trace(x, axis1=1, axis2=2)


# On 2 × 2 a fraction of ½ is exact, so each of these is the true log-permanent.
VALUES = {
    "log_permanent": lambda x: jaxperm.log_permanent(x, **SOFT),
    "log_permanent of weights": lambda x: jaxperm.log_permanent(jnp.exp(x), fraction=0.5),
    "Sparse": lambda x: jaxperm.log_permanent(listed(x), **SOFT),
    "log_permanent with num_sweeps": lambda x: jaxperm.log_permanent(x, **SOFT, num_sweeps=30),
    "log_permanent by the exact method": lambda x: jaxperm.log_permanent(jnp.exp(x), method="exact"),
    "soft_assignment": lambda x: chosen(x) - jnp.log(jaxperm.soft_assignment(2 * x, 2.0)[:, 0, 0]),
    "solve": lambda x: jaxperm.solve(x, **SOFT).log_permanent,
    "log_permanent_exact": lambda x: jaxperm.log_permanent_exact(x, from_logits=True),
    "estimate": lambda x: jaxperm.estimate(KEY, x, from_logits=True).log_permanent,
    "marginals": lambda x: chosen(x) - jnp.log(jaxperm.marginals(x, **SOFT)[:, 0, 0]),
    "marginals with num_sweeps": lambda x: chosen(x) - jnp.log(jaxperm.marginals(x, **SOFT, num_sweeps=30)[:, 0, 0]),
    "log_marginals": lambda x: chosen(x) - jaxperm.log_marginals(x, **SOFT).pairs[:, 0, 0],
    "matching_loss": lambda x: chosen(x) + jaxperm.matching_loss(x, IDENTITY, fraction=0.5),
    "set_loss": lambda x: -jaxperm.set_loss(-x, 1.0, fraction=0.5),
    "log_kernel": lambda x: jaxperm.log_kernel(x, np.eye(2), subkernel=jnp.dot, fraction=0.5),
    "Matching": lambda x: Matching(x, fraction=0.5).log_partition(),
    "Matching.log_prob": lambda x: chosen(x) - Matching(x, "exact").log_prob(IDENTITY),
    "Matching.entropy": lambda x: (p := Matching(x, fraction=0.5)).entropy() + (p.marginals() * x).sum((1, 2)),
    "Matching.kl_divergence": lambda x: (
        Matching(0 * LOGITS, fraction=0.5).kl_divergence(Matching(x, fraction=0.5)) + x.sum((1, 2)) / 2 + jnp.log(2.0)
    ),
    "Matching.top_k": lambda x: jax.nn.logsumexp(Matching(x).top_k(2).scores, -1),
}


def with_gradient(function):
    value, pull_back = jax.vjp(function, jnp.asarray(LOGITS))
    return value, pull_back(jnp.ones_like(value))[0]


@pytest.mark.parametrize("name", VALUES)
def test_the_value_is_the_permanent_and_the_gradient_the_marginals(name):
    value, gradient = with_gradient(VALUES[name])
    assert_allclose(value, TRUTH, atol=1e-3)
    assert_allclose(gradient, MARGINALS, atol=2e-3)


@pytest.mark.parametrize("name", ["log_permanent", "Sparse", "log_permanent_exact"])
def test_the_second_derivative_is_the_change_of_the_marginals(name):
    direction = np.float32([[[1, 0], [0, 0]], [[0, 1], [2, 0]]])
    _, change = jax.jvp(jax.grad(lambda x: VALUES[name](x).sum()), (jnp.asarray(LOGITS),), (direction,))
    assert_allclose(change, reference.slope(reference.marginals, np.float64(LOGITS), direction), atol=2e-3)


@pytest.mark.parametrize("method", ["exact", "bethe"])
def test_a_column_with_a_count_is_its_copies(method):
    """One row makes a tree, on which belief propagation is exact."""
    got = jaxperm.marginals(LOGITS[:, :1], from_logits=True, col_counts=[2, 1], method=method)
    assert_allclose(got[..., 1], reference.marginals(LOGITS[:, :1, [0, 0, 1]])[..., 2], atol=1e-4)


@pytest.mark.parametrize("function", [jaxperm.log_permanent_bounds, jaxperm.log_permanent_corrected])
def test_a_bounded_value_is_near_and_rises_with_each_row(function):
    """A constant added to a row adds to the value, so each row of the gradient adds up to 1."""
    value, gradient = with_gradient(lambda x: function(x, from_logits=True)[0])
    assert_allclose(value, TRUTH, atol=np.log(2))
    assert_allclose(gradient.sum(-1), 1, atol=1e-3)


def test_the_sampled_value_has_the_marginals_as_gradient():
    value, gradient = with_gradient(lambda x: jaxperm.log_permanent_sampled(KEY, x, from_logits=True).log_permanent)
    assert_allclose(value, TRUTH, atol=0.02)
    assert_allclose(gradient, MARGINALS, atol=0.03)


def test_what_has_no_gradient():
    assert_array_equal(Matching(LOGITS).mode(), [[0, 1], [1, 0]])
    assert_array_equal(jaxperm.optimal_assignment(-LOGITS), [[0, 1], [1, 0]])
    assert_allclose(jaxperm.set_loss(-LOGITS, temperature=0), [-1.8, -3], rtol=1e-6)
    assert_allclose((Matching(LOGITS, "exact").sample(KEY, 4000)[..., 0] == 0).mean(0), MARGINALS[:, 0, 0], atol=0.03)
    gram = jaxperm.gram(LOGITS, np.eye(2)[None], subkernel=jnp.dot, method="exact", normalize=False, log=True)
    assert_allclose(gram[:, 0], TRUTH, atol=1e-5)
    assert_allclose(jaxperm.nearest_psd([[1.0, 2.0], [2.0, 1.0]]), 1.5)
