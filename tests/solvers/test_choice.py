"""What a caller gets without any option."""

import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm import Matching
from tests import reference

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "shape, options, method",
    [
        ((8, 8), {}, "exact"),
        ((3, 2, 8), {"unmatched_rows": 0.0}, "exact"),
        ((9, 2), {}, "bethe"),
        ((2, 9), {"col_mask": np.arange(9) < 2}, "bethe"),
        ((8, 2), {"col_counts": 4}, "exact"),
        ((8, 10), {"col_counts": [4, 4] + [0] * 8}, "exact"),
        ((8, 2), {"col_counts": [4, 5]}, "bethe"),
        ((8, 2), {"col_counts": [4, 5], "col_mask": [True, False]}, "bethe"),
        ((2, 2), {"fraction": 1.0}, "bethe"),
        ((2, 2), {"tol": 1e-3}, "bethe"),
        ((2, 2), {"max_iter": 99}, "bethe"),
    ],
    ids=str,
)
def test_the_shape_and_the_options_decide(shape, options, method):
    matching = Matching(np.zeros(shape), **options)
    assert matching.method == pickle.loads(pickle.dumps(matching)).method == method


def test_traced_counts_are_not_small_and_traced_masks_change_nothing():
    build = jax.jit(lambda **traced: Matching(np.zeros((4, 2)), **{"col_counts": [2, 2]} | traced))
    assert build(col_counts=np.array([2, 2])).method == "bethe"
    assert build(col_mask=np.array([True, True])).method == "exact"


def test_two_close_tracks_get_their_true_probabilities():
    weights, lines = np.float32([[50, 40], [40, 50]]), {"unmatched_rows": 0.1, "unmatched_cols": 1.0}
    truth = reference.marginals(np.log(weights), np.log(0.1), 0.0)
    assert_allclose(jaxperm.marginals(weights, **lines), truth, atol=1e-5)
    assert_allclose(np.exp(jaxperm.log_marginals(weights, **lines).pairs), truth, atol=1e-5)


def test_the_loss_of_a_small_matrix_is_its_true_surprise():
    """Of the permutations of 8 items, this many fix 0, 1, 2 and so on."""
    fixing = np.array([14833, 14832, 7420, 2464, 630, 112, 28, 0, 1])
    loss = jaxperm.matching_loss(1.95 * jnp.eye(8), np.arange(8))
    assert_allclose(loss, np.log(fixing @ np.exp(1.95 * (np.arange(9) - 8))), rtol=1e-5)


@slow
def test_above_eight_probabilities_are_softened_and_values_are_bethes(rng):
    logits = np.float32(3 * rng.normal(size=(9, 9)))
    softened = [
        functools.partial(jaxperm.marginals, logits, from_logits=True),
        lambda **how: jaxperm.log_marginals(logits, from_logits=True, **how).pairs,
        functools.partial(jaxperm.matching_loss, logits, np.arange(9)),
    ]
    for call in softened:
        assert_array_equal(call(), call(method="bethe", fraction=0.8))
        assert_array_equal(call(num_sweeps=3), call(method="bethe", fraction=0.8, num_sweeps=3))
        assert_array_equal(call(fraction=1), call(method="bethe"))
    bethe = jaxperm.log_permanent(logits, from_logits=True)
    assert_allclose([Matching(logits).log_partition(), -jaxperm.set_loss(-logits, 1.0)], bethe, atol=1e-4)


@slow
@pytest.mark.parametrize("option", [{"damping": 0.0}, {"init": np.zeros((3, 3))}, {"max_iter": 999}], ids=list)
def test_an_option_of_belief_propagation_selects_it_at_any_size(option, rng):
    call = functools.partial(jaxperm.marginals, rng.uniform(size=(3, 3)) ** 3)
    assert_allclose(call(**option), call(fraction=0.8), atol=1e-3)


@slow
@pytest.mark.parametrize("n", [4, 8, 12])
def test_a_cross_entropy_has_its_own_gradient(n, rng):
    wrong, noise = jnp.roll(jnp.eye(n), 1, 1), np.float32(0.1 * rng.normal(size=(n, n)))

    def loss(margin):
        return -jnp.trace(jaxperm.log_marginals(margin * wrong + noise, from_logits=True).pairs)

    losses, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(jnp.arange(0.5, 5, 0.05))
    assert_allclose(np.diff(losses) / 0.05, (slopes[1:] + slopes[:-1]) / 2, rtol=0.03)


def test_what_has_no_safe_default_must_be_given(rng):
    with pytest.raises(TypeError, match="temperature"):
        jaxperm.set_loss(np.ones((3, 3)))
    small, large = rng.random((1, 2, 2)), rng.random((1, 6, 2))
    for sets in ([[*small, *large]], [small, large]):
        with pytest.raises(ValueError, match=r"from 2 to 6 points.*unmatched=1"):
            jaxperm.gram(*sets)


def test_signatures_name_the_aliases():
    functions = [getattr(jaxperm, name) for name in jaxperm.__all__ if name[0].islower()]
    for function in [*functions, Matching, jaxperm.Sparse]:
        assert "ArrayLike" in str(inspect.signature(function)) and len(str(inspect.signature(function))) < 700
