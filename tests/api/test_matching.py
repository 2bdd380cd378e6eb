"""The distribution over assignments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import entr

import jaxperm
from jaxperm import Matching
from tests import reference

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def case(name):
    """Logits, and the unmatched logits of rows and columns."""
    rng = np.random.default_rng(3)
    logits = 1.5 * rng.normal(size=(4, 4))
    logits[0, 1] = logits[2, 3] = -np.inf
    return {
        "square": (logits, None, None),
        "wide": (logits[:3], None, None),
        "tall": (logits[:, :2], None, None),
        "partial": (logits[:3], rng.normal(size=3), np.array([0.5, -np.inf, 0, -1])),
    }[name]


def build(name, method):
    logits, rows, cols = case(name)
    return Matching(logits, method, unmatched_rows=rows, unmatched_cols=cols)


CASES = ["square", "wide", "tall", "partial"]


@pytest.mark.parametrize("name", CASES)
def test_exact_method_is_the_enumerated_distribution(name):
    matching, (every, p) = build(name, "exact"), reference.probabilities(*case(name))
    assert_allclose(matching.log_partition(), reference.log_permanent(*case(name)), atol=1e-5)
    assert_allclose(np.exp(matching.log_prob(every)), p, atol=1e-5)
    assert_allclose(matching.marginals(), reference.marginals(*case(name)), atol=1e-5)
    assert_allclose(matching.entropy(), entr(p).sum(), atol=1e-4)
    assert_array_equal(matching.mode(), every[p.argmax()])


@pytest.mark.parametrize("method", ["exact", "bethe"])
@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_enumerated_probabilities(name, method):
    every, p = reference.probabilities(*case(name))
    draws = np.asarray(build(name, method).sample(KEY, (10_000,)))
    shares = (draws[:, None] == every).all(-1).mean(0)
    assert_allclose(shares[p > 0].sum(), 1)
    assert (np.abs(shares - p) <= 4 * np.sqrt(p / 10_000) + 2e-4).all()


@pytest.fixture(scope="module")
def hard():
    logits = reference.every_family(8, 6)
    return logits, reference.enumerate_logits(logits)[1].max(-1)


def weight(logits, assignment):
    return np.take_along_axis(logits.astype(float), np.asarray(assignment)[..., None], -1).sum((-2, -1))


@pytest.mark.parametrize("masked", [False, True])
def test_mode_is_the_heaviest_matching_on_every_family(masked, hard):
    logits, best = hard
    mode, exists = Matching(logits, row_mask=np.ones(6, bool) if masked else None).mode(), best > -np.inf
    assert_allclose(weight(logits, mode)[exists], best[exists], 1e-6, 1e-3)
    assert (np.sort(mode[exists]) == np.arange(6)).all() and (mode[~exists] == -1).all()


@pytest.mark.parametrize("method", ["exact", "bethe"])
def test_every_family_gives_valid_draws_and_no_nan(method, hard):
    logits, best = hard
    matching, exists = Matching(logits, method), best > -np.inf
    draws = matching.sample(KEY, (3, 2))
    assert draws.shape == (3, 2, *matching.batch_shape, *matching.event_shape)
    log_prob = np.asarray(matching.log_prob(draws))
    assert ((log_prob[..., exists] > -30) & (log_prob[..., exists] <= 0)).all()
    assert (draws[:, :, ~exists] == -1).all() and (log_prob[..., ~exists] == -np.inf).all()
    entropy, gradient = matching.entropy(), jax.grad(lambda x: Matching(x, method).entropy().sum())(logits)
    assert ((entropy > -1e-3) & (entropy < np.log(720) + 1e-3)).all() and np.isfinite(gradient).all()


def test_large_sparse_draws_are_valid_and_varied():
    n = 120
    allowed = sum(np.roll(np.eye(n), k, 1) for k in (0, 1, 7, 30))
    draws = np.asarray(Matching(reference.log(allowed), method="bethe").sample(KEY, 20))
    assert (np.sort(draws) == np.arange(n)).all() and allowed[np.arange(n), draws].all()
    assert len(np.unique(draws, axis=0)) == 20


def test_bethe_entropy_is_the_value_less_the_expected_logit(rng):
    matching = Matching(rng.normal(size=(4, 5)), method="bethe")
    assert_allclose(
        matching.entropy(), matching.log_partition() - (matching.marginals() * matching.logits).sum(), atol=1e-3
    )


def test_what_is_no_matching_has_probability_zero():
    assert (
        Matching(np.zeros((3, 3)), method="bethe").log_prob([[0, 0, 1], [0, 1, 3], [0, 1, -1], [0, 1, -2]]) == -np.inf
    ).all()


def test_it_is_a_pytree_for_jit_vmap_and_grad(rng):
    matching = Matching(rng.normal(size=(3, 4, 4)), row_mask=np.arange(4) < 3, method="bethe")
    assert_allclose(jax.jit(jax.vmap(Matching.entropy))(matching), matching.entropy(), atol=1e-5)
    draws = jax.vmap(Matching.sample)(matching, jax.random.split(KEY, 3))
    assert (draws[:, 3] == -1).all() and np.isfinite(matching.log_prob(draws)).all()
    plain = Matching(matching.logits[0], method="bethe")
    assert_allclose(jax.grad(Matching.log_partition)(plain).logits, plain.marginals(), atol=1e-6)


def test_empty_shapes():
    matching = Matching(jnp.zeros((2, 0, 0)), method="bethe")
    assert matching.mode().shape == (2, 0) and matching.sample(KEY, 3).shape == (3, 2, 0)
    assert_array_equal(matching.log_prob(matching.mode()), 0)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="method"):
        Matching(np.zeros((2, 2)), "sinkhorn")
    with pytest.raises(ValueError, match=r"logits\[0, 0\] is nan"):
        Matching([[np.nan]], method="bethe")
    with pytest.raises(ValueError, match="n = 26"):
        Matching(np.zeros((30, 30)), "exact")
    with pytest.warns(jaxperm.ConvergenceWarning):
        Matching(case("square")[0], max_iter=1, method="bethe").log_partition()
