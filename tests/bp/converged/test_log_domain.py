"""Log-probabilities of pairs and of staying unmatched, also where they are tiny."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import jaxperm
from jaxperm import Sparse
from tests import reference

log_marginals = functools.partial(jaxperm.log_marginals, from_logits=True, method="bethe")
SOFT = {"from_logits": True, "fraction": 0.8}
FREE = {"from_logits": True, "unmatched_rows": 0.0, "unmatched_cols": 0.0}


def enumerated(logits, rows=None, cols=None):
    """The three fields for one matrix."""
    every, totals = reference.enumerate_logits(logits, rows, cols)
    uses = every[:, :, None] == np.arange(logits.shape[1])
    with np.errstate(divide="ignore"):
        return [
            logsumexp(np.where(event.T, totals, -np.inf), axis=-1).T - logsumexp(totals)
            for event in (uses, every < 0, ~uses.any(1))
        ]


@pytest.mark.parametrize("spread", [1, 100])
def test_the_exact_method_is_the_enumeration(spread, rng):
    logits, rows, cols = (spread * rng.normal(size=shape) for shape in ((4, 3), 4, 3))
    logits[0, 1] = cols[2] = -np.inf
    logs = log_marginals(logits, method="exact", unmatched_rows=rows, unmatched_cols=cols)
    for got, expected in zip(logs, enumerated(logits, rows, cols), strict=True):
        assert_allclose(got, expected, 1e-5, 1e-4)


@pytest.mark.parametrize("spread", [1, 30, 100])
def test_bethe_is_exact_on_a_tree_far_below_float32s_range(spread, rng):
    logits = reference.log([[1, 1, 1, 0], [0, 0, 1, 1], [0, 0, 1, 0]]) + spread * rng.normal(size=(3, 4))
    rows, cols = spread * rng.normal(size=3), spread * rng.normal(size=4)
    logs = log_marginals(logits, unmatched_rows=rows, unmatched_cols=cols)
    for got, expected in zip(logs, enumerated(logits, rows, cols), strict=True):
        assert_allclose(got, expected, 1e-5, 1e-3)


@pytest.mark.parametrize("fraction", [1.0, 0.8])
def test_every_family_is_minus_infinity_only_for_what_cannot_happen(fraction):
    logits = reference.every_family(10, 6)
    logs = jax.tree.map(np.asarray, log_marginals(logits, fraction=fraction))
    patterns = np.where(logits > -np.inf, 0, -np.inf)
    exists = reference.log_permanent(patterns) > -np.inf
    assert_array_equal(logs.pairs[exists] > -np.inf, reference.marginals(patterns[exists]) > 0)
    assert (logs.pairs[~exists] == -np.inf).all() and (logs.unmatched_rows == -np.inf).all()
    beliefs = jaxperm.solve(logits, from_logits=True, fraction=fraction).marginals
    assert np.mean(np.abs(np.exp(logs.pairs) - beliefs).max((1, 2)) < 2e-3) > 0.98  # ties are not unique


@pytest.mark.parametrize("fraction", [0.3, 0.5, 0.8])
def test_a_confident_mistake_has_its_closed_form_and_pulls(fraction):
    """On 2 × 2 the odds of the two matchings are the weights' to the power 1 / (2 − 2c)."""
    value, gradient = pull(150 * jnp.eye(2), fraction)
    assert_allclose(value, -150 / (1 - fraction), rtol=2e-3)
    assert_allclose(gradient, (1 - 2 * np.eye(2)) / (2 - 2 * fraction), rtol=2e-3)


@jax.jit
@jax.value_and_grad
def pull(logits, fraction):
    return log_marginals(logits, fraction=fraction).pairs[0, 1]


@pytest.mark.parametrize("options", [{"fraction": 0.8}, {"method": "exact"}], ids=["fractional", "exact"])
def test_derivatives_of_tiny_probabilities_match_finite_differences(options, rng, x64):
    @jax.jit
    def run(x):
        logs = log_marginals(x[:3, :4], unmatched_rows=x[:3, 4], unmatched_cols=x[3, :4], **options)
        return jnp.concatenate([field.ravel() for field in logs])

    x, direction = 2 * rng.normal(size=(4, 5)), rng.normal(size=(4, 5))
    x[0, 1] = x[2, 4] = x[3, 0] = -300
    assert run(x).min() < -60
    assert_allclose(jax.jvp(run, (x,), (direction,))[1], reference.slope(run, x, direction, 1e-3), 2e-3, 2e-3)


def test_a_masked_line_is_unmatched_for_certain():
    logs = log_marginals([[0.0, 0.0], [np.nan, 1]], row_mask=[True, False], unmatched_rows=0.0, unmatched_cols=0.0)
    assert_allclose(np.exp(logs.pairs), [[1 / 3, 1 / 3], [0, 0]], atol=1e-5)
    assert_allclose(np.exp(logs.unmatched_rows), [1 / 3, 1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape, options", [((4, 3), {}), ((3, 4), {"col_counts": [2, 1, 0, 1]})])
def test_second_derivatives_of_log_marginals_match_differences(shape, options, rng):
    x, direction = np.float32(rng.normal(size=(2, *shape)))
    gradient = jax.grad(lambda x: jaxperm.log_marginals(x, **SOFT, tol=1e-6, **options).pairs[0, 0])
    both = jax.jit(lambda x: jax.jvp(gradient, (x,), (direction,)))
    assert_allclose(both(x)[1], reference.slope(lambda x: both(x)[0], x, direction, 0.02), atol=2e-3)


def path(edges):
    return np.arange(edges) // 2, (np.arange(edges) + 1) // 2


def path_log_marginals(logits):
    """No two neighbouring edges are taken, and any line may stay unmatched at logit 0."""

    def prefixes(x):
        sums = [0.0, 0.0]
        for logit in x:
            sums.append(np.logaddexp(sums[-1], sums[-2] + logit))
        return np.array(sums)

    before, after = prefixes(logits), prefixes(logits[::-1])
    return before[:-2] + logits + after[:-2][::-1] - before[-1]


@pytest.mark.slow
def test_logarithms_and_their_gradient_are_exact_on_a_path_beside_a_hard_cycle(rng):
    logits = np.vstack([np.full(59, 20.0), 15 + 10 * rng.normal(size=(15, 59))])
    rows, cols = (np.r_[line, 30 + part] for line, part in zip(path(59), np.divmod(np.arange(4), 2), strict=True))
    values, direction = np.hstack([logits, np.tile([90.0, 0, 0, 90], (16, 1))]), rng.normal(size=(16, 63))

    def truth(x):
        return np.array([path_log_marginals(row[:59]) for row in x])

    def run(x):
        return jaxperm.log_marginals(Sparse(x, rows, cols, (32, 32)), method="bethe", **FREE).pairs[:, :59]

    got, slope = jax.jvp(run, (np.float32(values),), (np.float32(direction),))
    assert_allclose(got, truth(values), atol=0.02)
    assert_allclose(slope, reference.slope(truth, values, direction), atol=0.05)
