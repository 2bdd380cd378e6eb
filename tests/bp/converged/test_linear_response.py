"""The linear solve behind the derivatives of the beliefs, dense and sparse."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperm
from jaxperm import Sparse
from jaxperm._bp.converged import linear_response
from tests import reference

pytestmark = pytest.mark.slow
WEAK = {"unmatched_rows": -5.0, "unmatched_cols": -5.0}


@functools.partial(jax.jit, static_argnums=0)
def pull_back(is_listed, logits, cotangent, options):
    def layer(x):
        shape = x.shape[1:]
        x = Sparse(x.reshape(len(x), -1), *np.divmod(np.arange(x[0].size), shape[1]), shape) if is_listed else x
        return jaxperm.marginals(x, from_logits=True, method="bethe", **options).reshape(logits.shape)

    return jax.vjp(layer, logits)[1](cotangent)[0]


def peaked_case(n, m, kind, fraction):
    """All kinds give their options the same shapes, and so share a program."""
    rng, logits = np.random.default_rng(n), reference.every_family(12, 9)[:, :n, :m]
    rows, cols = (np.full((len(logits), k), 0.0 if k == max(n, m) else -np.inf) for k in (n, m))
    if kind != "plain":
        rows, cols = (np.where(rng.random(x.shape) < 0.2, -np.inf, rng.normal(-3, 5, x.shape)) for x in (rows, cols))
    mask = rng.random(rows.shape) < (0.7 if kind == "masked" else 1)
    options = {"unmatched_rows": rows, "unmatched_cols": cols, "row_mask": mask, "fraction": np.float32(fraction)}
    return logits, rng.normal(size=logits.shape).astype(np.float32), options


@pytest.mark.parametrize("fraction", [1.0, 0.95, 0.8, 0.3, 0.0])
@pytest.mark.parametrize("kind", ["plain", "partial", "masked"])
@pytest.mark.parametrize("n, m", [(9, 5), (5, 9)])
def test_sparse_gradients_are_the_dense_ones(n, m, kind, fraction):
    logits, cotangent, options = peaked_case(n, m, kind, fraction)
    dense, sparse = (np.asarray(pull_back(is_listed, logits, cotangent, options)) for is_listed in (False, True))
    agree = np.abs(dense - sparse).max((1, 2)) < 0.02 * np.maximum(np.abs(dense).max((1, 2)), 1)
    assert np.isfinite(sparse).all() and agree.mean() >= (0.98 if fraction == 1 else 1)  # ties are not unique


@pytest.mark.parametrize("scale", [2.0**-110, 2.0**-60, 2.0**60, 2.0**115])
@pytest.mark.parametrize("is_listed", [False, True])
def test_a_derivative_is_linear_in_its_cotangent(is_listed, scale):
    logits, cotangent, options = peaked_case(9, 5, "partial", 0.8)
    scaled = np.asarray(pull_back(is_listed, logits, np.float32(scale) * cotangent, options), float)
    assert_allclose(scaled / scale, pull_back(is_listed, logits, cotangent, options), atol=1e-3)


@pytest.mark.parametrize("fraction", [1.0, 0.8])
def test_a_cotangent_that_cancels_has_no_gradient(fraction):
    """Each column adds up to 1, so the linear system has nothing but rounding on its right side."""
    logits, cotangent, options = peaked_case(9, 5, "plain", fraction)
    assert_allclose(pull_back(True, logits, np.broadcast_to(cotangent[:, :1], logits.shape), options), 0, atol=1e-2)


def path(edges):
    return np.arange(edges) // 2, (np.arange(edges) + 1) // 2


def test_a_linear_solve_that_fails_gives_nan(monkeypatch, rng):
    monkeypatch.setattr(linear_response, "_MAX_CG_STEPS", 1)
    logits = rng.normal(size=(2, 67)).astype(np.float32)  # a shape of its own, so that no cached program serves
    cotangent = np.stack([logits[1], np.zeros(67, np.float32)])
    _, pull = jax.vjp(
        lambda x: jaxperm.marginals(Sparse(x, *path(67), (34, 34)), from_logits=True, method="bethe", **WEAK), logits
    )
    failed, untouched = pull(cotangent)[0]
    assert np.isnan(failed).all() and not untouched.any()


@pytest.mark.parametrize("offset", [0.0, 1e-4, -1e-3])
def test_a_belief_at_the_conductances_pole_has_the_right_derivative(offset):
    """A 2 × 2 matrix has the beliefs b and 1 − b, with log(b / (1 − b)) = logit / (2 (1 − c))."""
    fraction = 0.8
    belief = 1 / (1 + fraction) + offset
    logits = np.float32([[[2 * (1 - fraction) * np.log(belief / (1 - belief)), 0], [0, 0]]])
    gradient = pull_back(False, logits, np.float32([[[1, 0], [0, 0]]]), {"fraction": fraction, "tol": 1e-6})
    assert_allclose(gradient[0], belief * (1 - belief) / (2 * (1 - fraction)) * np.array([[1, -1], [-1, 1]]), rtol=1e-3)
