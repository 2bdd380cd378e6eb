"""The exact method on small matrices that have too many matchings to list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxperm
from tests import reference

pytestmark = pytest.mark.slow

FORMS = pytest.mark.parametrize("shape, unmatched", [((7, 7), None), ((7, 5), None), ((5, 6), -1.0)], ids=str)


def options(unmatched):
    return {"from_logits": True, "unmatched_rows": unmatched, "unmatched_cols": unmatched}


def true_logs(logits, unmatched):
    """The log-marginals of one matrix, and which pairs each matching takes, with its log-probability."""
    every, totals = reference.enumerate_logits(np.float64(logits), unmatched, unmatched)
    takes, logs = every[..., None] == np.arange(logits.shape[1]), totals - logsumexp(totals)
    return logsumexp(np.where(takes, logs[:, None, None], -np.inf), 0), takes, logs


@FORMS
def test_it_is_the_enumeration_on_every_family(shape, unmatched):
    logits = reference.every_family(4, 7)[:, : shape[0], : shape[1]]
    truth = reference.log_permanent(logits, unmatched, unmatched)
    kept = reference.ordinary(truth)
    marginals = np.asarray(jaxperm.marginals(logits, **options(unmatched)))
    logs = np.asarray(jaxperm.log_marginals(logits, **options(unmatched)).pairs)
    expected = reference.marginals(logits[kept], unmatched, unmatched)
    assert_allclose([marginals[kept], np.exp(logs[kept])], [expected] * 2, atol=3e-4)
    assert not marginals[truth == -np.inf].any() and (logs[truth == -np.inf] == -np.inf).all()


@FORMS
def test_a_log_marginal_of_any_size_has_its_value_and_its_derivatives(shape, unmatched, rng):
    """The gradient of log P(e) in the logit of f is P(f | e) − P(f). The widest matrices need the sum in logarithms."""
    logits = np.float32(np.array([1, 10, 20, 100, 1000])[:, None, None] * rng.normal(size=(5, *shape)))
    direction = np.float32(rng.normal(size=logits.shape))
    function = jax.jit(jax.vmap(lambda x: jaxperm.log_marginals(x, **options(unmatched)).pairs))
    logs, pull_back = jax.vjp(function, logits)
    gradients, changes = pull_back(direction)[0], jax.jvp(function, (logits,), (direction,))[1]
    for k, matrix in enumerate(logits):
        truth, takes, log_p = true_logs(matrix, unmatched)
        given = np.exp(np.where(takes, log_p[:, None, None] - truth, -np.inf))
        jacobian = np.einsum("aij,akl->ijkl", given, takes) - np.exp(truth)
        assert_allclose(logs[k], truth, 1e-6, 1e-3)
        assert_allclose(gradients[k], np.tensordot(direction[k], jacobian), atol=3e-3)
        assert_allclose(changes[k], np.tensordot(jacobian, direction[k]), atol=3e-3)


@pytest.mark.parametrize("scale", [1, 100])
def test_log_marginals_have_a_second_derivative(scale, rng):
    logits, weights, direction = np.float32(rng.normal(size=(3, 7, 7)))
    logits += (scale - 1) * np.eye(7, dtype=np.float32)
    gradient = jax.jit(jax.grad(lambda x: jnp.vdot(weights, jaxperm.log_marginals(x, from_logits=True).pairs)))
    differences = (gradient(logits + 0.01 * direction) - gradient(logits - 0.01 * direction)) / 0.02
    assert_allclose(jax.jvp(gradient, (logits,), (direction,))[1], differences, atol=5e-3)


def test_an_invalid_matrix_spoils_no_other():
    logits = jnp.zeros((2, 7, 7)).at[0, 1, 1].set(np.nan)
    logs = jax.jit(lambda x: jaxperm.log_marginals(x, from_logits=True).pairs)(logits)
    assert_allclose(logs[:, 0, 0], [np.nan, -np.log(7)], rtol=1e-5)
