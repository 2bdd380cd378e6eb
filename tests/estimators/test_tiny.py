"""The exact method on tiny matrices, which enumerates their matchings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperm
from jaxperm._runtime.platforms import MAX_REDUCED_WIDTH
from tests import reference

exact = functools.partial(jaxperm.marginals, from_logits=True, method="exact")


@pytest.mark.parametrize("n, m, unmatched", [(4, 4, None), (6, 6, None), (3, 6, None), (5, 2, None), (5, 5, -1.0)])
def test_it_is_the_enumeration_on_every_family_in_straight_line_code(n, m, unmatched):
    logits = reference.every_family(8, 6)[:, :n, :m]
    options = {"unmatched_rows": unmatched, "unmatched_cols": unmatched}
    run = jax.jit(lambda x: (jaxperm.log_permanent_exact(x, from_logits=True, **options), exact(x, **options)))
    value, marginals = map(np.asarray, run(logits))
    truth = reference.log_permanent(logits, unmatched, unmatched)
    kept = reference.ordinary(truth)
    assert_allclose(value[kept], truth[kept], 1e-6, 1e-5)
    assert_allclose(marginals[kept], reference.marginals(logits[kept], unmatched, unmatched), atol=3e-5)
    assert ((value == -np.inf) == (truth == -np.inf)).all() and not marginals[truth == -np.inf].any()
    assert not any(f"stablehlo.{word}" in run.lower(logits).as_text() for word in ("while", "case"))


def test_lines_add_up_to_one_on_logits_of_any_width(rng):
    logits = np.float32(rng.normal(size=(400, 4, 4)) * 10 ** rng.uniform(0, 37, (400, 1, 1)))
    marginals, pull_back = jax.vjp(exact, logits)
    assert_allclose([marginals.sum(1), marginals.sum(2)], 1, atol=1e-6)
    assert np.isfinite(pull_back(jnp.cos(logits))[0]).all()


def test_a_large_stack_goes_in_chunks_of_bounded_memory(rng):
    logits = np.float32(rng.normal(size=(3, 1001, 6, 6)))
    step = jax.jit(jax.grad(lambda x: (exact(x) ** 2).sum()))
    assert_allclose(step(logits)[2, -3:], step(logits[2, -3:]), atol=1e-6)
    assert step.lower(logits).compile().memory_analysis().temp_size_in_bytes < 12 * logits.nbytes


@pytest.mark.slow
def test_a_stack_too_long_for_the_batch_to_go_last_gives_the_same(rng):
    costs = np.float32(rng.normal(size=(MAX_REDUCED_WIDTH + 1, 3, 3)))
    step = jax.jit(jax.grad(lambda x: jaxperm.set_loss(x, 0.5, method="exact").sum()))
    assert_allclose(step(costs)[-9:], reference.marginals(-2 * costs[-9:]), atol=1e-5)


def test_an_invalid_entry_gives_nan_for_its_matrix_alone():
    logits = jnp.zeros((3, 3, 3)).at[0, 1, 1].set(np.nan).at[1, 0, 2].set(np.inf)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda x: jaxperm.log_permanent_exact(x, from_logits=True))))(
        logits
    )
    assert_allclose(value, [np.nan, np.nan, np.log(6)], rtol=1e-6)
    assert_allclose(gradient[:, 0, 0], [np.nan, np.nan, 1 / 3], rtol=1e-6)


@pytest.mark.parametrize("fill", [-1e4, -1e9, -1e11 / 3, -1e30, np.finfo(np.float32).min])
def test_padding_leaves_the_real_logits_their_digits(fill, rng):
    """With a padded row and column; with a column too many, which some real row must take; and beside a dummy."""
    real = np.float32(rng.normal(size=(40, 3, 3)) + 128 * rng.integers(-9, 9, (40, 3, 1)))
    padded = np.pad(real, ((0, 0), (0, 1), (0, 1)), constant_values=fill)
    assert_allclose(exact(padded)[:, :3, :3], reference.marginals(real), atol=1e-4)
    for constant in (fill, 1e9):
        padded[:, :3, 2], real[:, :, 2] = constant, 0
        padded[:, 3, 2] = fill if constant == fill else -np.inf
        assert_allclose(exact(padded)[:, :3, :2], reference.marginals(real)[:, :, :2], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape, unmatched", [((4, 4), None), ((3, 4), -1.0)])
def test_losses_logarithms_and_weights_take_the_same_path(shape, unmatched):
    logits = reference.every_family(8, 4)[:, : shape[0]]
    logits = logits[reference.ordinary(reference.log_permanent(logits, unmatched, unmatched))]
    every, totals = reference.enumerate_logits(logits, unmatched, unmatched)
    truth, marginals = (f(logits, unmatched, unmatched) for f in (reference.log_permanent, reference.marginals))
    moderate = np.where(logits > -1e8, logits.clip(-40, 40), -np.inf)

    def options(convert):
        both = None if unmatched is None else convert(unmatched)
        return {"method": "exact", "unmatched_rows": both, "unmatched_cols": both}

    @jax.jit
    def run(x, weights):
        loss, pull_back = jax.vjp(lambda x: jaxperm.set_loss(x / -4, 0.25, **options(lambda a: a / -4)), x)
        return (
            (-4 * loss, -4 * pull_back(jnp.ones_like(loss))[0]),
            jaxperm.matching_loss(x, every[totals.argmax(-1)], **options(float)),
            jaxperm.log_marginals(x, from_logits=True, **options(float)).pairs,
            jaxperm.marginals(weights, **options(np.exp)),
        )

    (value, gradient), surprise, logs, of_weights = run(logits, np.exp(moderate))
    assert_allclose(value, truth, 1e-6, 1e-4)
    assert_allclose([gradient, np.exp(logs)], [marginals] * 2, atol=1e-4)
    assert_allclose(surprise, truth - totals.max(-1), atol=1e-4)
    assert_allclose(of_weights, reference.marginals(moderate, unmatched, unmatched), atol=1e-5)
    assert not any(f"stablehlo.{word}" in run.lower(logits, moderate).as_text() for word in ("while", "case"))


@pytest.mark.slow
def test_the_soft_assignment_is_exact_up_to_four_and_else_eight_sweeps(rng):
    logits = np.float32(rng.normal(size=(3, 5, 5)))
    temperatures = np.float32([0.5, 1, 2])
    scaled = logits / temperatures[:, None, None]
    assert_allclose(
        jaxperm.soft_assignment(logits[:, 1:, 1:], temperatures), reference.marginals(scaled[:, 1:, 1:]), atol=1e-5
    )
    expected = jaxperm.marginals(
        2 * logits, from_logits=True, fraction=0.8, num_sweeps=8, unmatched_rows=2.0, unmatched_cols=0
    )
    assert_allclose(jaxperm.soft_assignment(logits, 0.5, unmatched_rows=1.0, unmatched_cols=0), expected, atol=1e-5)
    padded = np.pad(logits[0, :3, :3], (0, 1), constant_values=np.finfo(np.float32).min)
    assert_allclose(jaxperm.soft_assignment(padded, 0.5)[:3, :3], reference.marginals(scaled[0, :3, :3]), atol=1e-5)
    with pytest.raises(ValueError, match="temperature is 0"):
        jaxperm.soft_assignment(logits, 0)
    assert np.isnan(jax.jit(jaxperm.soft_assignment)(padded, 0.0)).all()


@pytest.mark.parametrize("dummy", [1e9, 1e11 / 3, -1e13])
def test_a_mask_beside_a_dummy_column_leaves_the_real_logits_their_digits(dummy, rng):
    logits = np.float32(rng.normal(size=(40, 4, 4)) + 128 * rng.integers(-9, 9, (40, 1, 4)))
    logits[:, 0, 0], logits[..., 3] = -np.inf, 0
    expected = reference.marginals(logits)
    logits[:, 0, 0], logits[..., 3] = np.finfo(np.float32).min, dummy
    assert_allclose(exact(logits), expected, atol=1e-4)
