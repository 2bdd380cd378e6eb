"""Padding and large constants along lines, which must change no probability."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm import Matching

pytestmark = pytest.mark.slow

METHODS = [{"fraction": 0.8}, {"method": "exact"}]
LEAST = np.finfo(np.float32).min


@functools.partial(jax.jit, static_argnums=2)
def probabilities(x, y, is_exact):
    """All that a constant along a line must leave alone."""
    options = METHODS[is_exact]
    own, other = Matching(x, **options), Matching(y, **options)
    loss, gradient = jax.value_and_grad(lambda x: jaxperm.matching_loss(x, np.arange(6), **options))(x)
    logs = jaxperm.log_marginals(x, from_logits=True, **options).pairs
    return own.marginals(), jnp.exp(logs), gradient, loss, own.kl_divergence(other), own.entropy()


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("fill", [-1e9, -1e30, LEAST])
def test_padding_by_a_fill_matches_itself_and_changes_nothing_else(fill, is_exact, rng):
    x, y = np.float32(np.pad(2 * rng.normal(size=(2, 4, 4)), ((0, 0), (0, 2), (0, 2)), constant_values=fill))
    apart = np.float32([np.where(z == fill, -np.inf, z) for z in (x, y)])
    apart[:, 4:, 4:] = 0
    for got, expected in zip(probabilities(x, y, is_exact), probabilities(*apart, is_exact), strict=True):
        assert_allclose(got, expected, atol=2e-3)


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("constant", [1e7, -1e9, 1e30, LEAST])
@pytest.mark.parametrize("line", [np.s_[:, 2], np.s_[:, :, 4]], ids=["row", "column"])
def test_a_constant_along_a_line_changes_no_probability(line, constant, is_exact, rng):
    plain = np.float32(2 * rng.normal(size=(2, 6, 6)))
    plain[:, 0, 4], plain[line] = -np.inf, 0
    moved = plain.copy()
    moved[line] = constant
    for got, expected in zip(probabilities(*moved, is_exact), probabilities(*plain, is_exact), strict=True):
        assert_allclose(got, expected, atol=2e-3)
    assert_array_equal(Matching(moved[0]).top_k(9).assignments, Matching(plain[0]).top_k(9).assignments)


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)])
def test_a_constant_along_the_matched_side_of_a_rectangle_changes_no_probability(shape, rng):
    plain, line = np.float32(rng.normal(size=shape)), np.s_[:, 1] if shape[0] > shape[1] else np.s_[1]
    plain[line] = 0
    moved, assignment = plain.copy(), np.array([0, 1, 2, 3, -1, -1][: shape[0]])
    moved[line] = 1e8
    assert_allclose(*(jaxperm.matching_loss(x, assignment, method="bethe") for x in (moved, plain)), atol=1e-3)


def test_a_value_beyond_the_range_stays_at_its_end():
    logits = np.full((3, 3), LEAST)
    assert jaxperm.log_permanent(logits, from_logits=True) == LEAST
    assert jaxperm.log_permanent_exact(logits, from_logits=True) == LEAST


def test_logits_at_both_ends_of_the_range_give_no_nan(rng):
    limits = np.finfo(np.float32)
    logits = np.float32(rng.choice([limits.min, -1e38, -1e9, 0, 1e38, limits.max], (1000, 3, 3)))
    assert not any(np.isnan(x).any() for x in jaxperm.solve(logits, from_logits=True, fraction=0.8)[:2])
