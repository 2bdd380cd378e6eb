"""The true permanent and marginals, and whether the error bar is honest."""

import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jaxperm
from benchmarks.known import board, borchardt
from jaxperm import Sparse
from jaxperm._estimators.estimate import dispatch, frontier, replicates
from jaxperm._runtime.settings import with_default_settings
from tests import reference

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
estimate = functools.partial(jaxperm.estimate, from_logits=True)


def test_small_matrices_are_exact():
    logits = reference.every_family(20, 7)
    result = estimate(KEY, logits)
    truth = reference.log_permanent(logits)
    assert_allclose(result.log_permanent, truth, 1e-6, 5e-4)
    assert_allclose(result.marginals[truth > -np.inf], reference.marginals(logits[truth > -np.inf]), atol=3e-4)
    assert not result.standard_error.any()


def test_hard_blocks_are_exact_with_the_marginals_as_gradient(rng):
    """Eight blocks of every family, shuffled, with masks and unmatched weights. One matrix has no matching."""
    blocks = reference.every_family(8, 4)[:, :3].reshape(-1, 8, 3, 4)
    blocks = np.where(blocks < -1e8, -np.inf, blocks).repeat(2, axis=1)[:, :10]
    rows = rng.normal(size=(len(blocks), 10, 3))
    cols = rng.normal(size=(len(blocks), 10, 4))
    rows[0, 0, 0] = blocks[0, 0, 0] = -np.inf
    inside = block_diag(*np.ones((10, 3, 4))) > 0
    order = rng.permutation(40)
    logits = np.full((len(blocks), 31, 40), -np.inf)
    logits[:, :30][:, inside] = blocks.reshape(len(blocks), -1)
    logits[:, 30] = np.nan
    options = {
        "unmatched_rows": np.pad(rows.reshape(-1, 30), ((0, 0), (0, 1))),
        "unmatched_cols": cols.reshape(-1, 40)[:, order],
        "row_mask": np.arange(31) < 30,
    }

    def total(logits):
        result = estimate(KEY, logits[:, :, order], 64, **options)
        return result.log_permanent.sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(logits)
    assert_allclose(result.log_permanent, reference.log_permanent(blocks, rows, cols).sum(1), 1e-6, 2e-3)
    assert not result.standard_error.any() and not gradient[0].any()
    truth = reference.marginals(blocks[1:], rows[1:], cols[1:])
    assert_allclose(gradient[1:, :30][:, inside], truth.reshape(len(truth), -1), atol=1e-3)
    assert_array_equal(gradient[:, :, order], result.marginals)


def over_keys(matrix, width, count):
    run = jax.jit(jax.vmap(lambda key: estimate(key, matrix, width)))
    return jax.tree.map(lambda x: np.asarray(x, float), run(jax.random.split(KEY, count)))


def test_a_narrow_run_is_unbiased_and_its_error_bar_covers():
    matrix, truth = board(12)
    result = over_keys(matrix, 16, 200)
    ratios = np.exp(result.log_permanent - truth)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(200) < 0.1
    assert np.mean(np.abs(result.log_permanent - truth) < 3 * result.standard_error) >= 0.95
    assert 0 < np.median(result.standard_error) < 2 * result.log_permanent.std()
    assert_allclose(result.marginals[:, matrix.rows == 0].mean(0), 0.5, atol=0.02)  # a corner, by symmetry
    assert_allclose(np.bincount(matrix.cols, result.marginals[0]), 1, atol=1e-4)


def test_the_error_bar_of_a_long_block_is_steady(rng):
    """Four runs, each a random walk of 2,500 steps. Their own spread would give error bars that differ tenfold."""
    walks = np.float32(np.cumsum(0.006 * rng.normal(size=(200, 4, 2500)), -1))
    steps = types.SimpleNamespace(block=jnp.zeros(2500, int), ends_block=jnp.arange(2500) == 2499)

    @with_default_settings
    def standard_error(walks):
        values = jnp.exp(walks[:, -1:] - walks[:, -1].max())
        batches = replicates._batch_variances(types.SimpleNamespace(log_weights=walks), values > 0, steps)
        return jnp.sqrt(replicates._variance_of_log_mean(values, values > 0, *batches)[0])

    ratios = jax.jit(jax.vmap(standard_error))(walks) / (0.006 * np.sqrt(2500 / 4))
    assert 0.5 < ratios.min() and ratios.max() < 2 and 1 < np.median(ratios) < 1.2


def test_a_dense_matrix_meets_borchardts_identity():
    logits, truth = borchardt(40)
    result = over_keys(logits, 64, 4)
    assert (np.abs(result.log_permanent - truth) < 4 * result.standard_error).all()
    assert ((result.standard_error > 0) & (result.standard_error < 0.01)).all()
    assert_allclose(result.marginals.sum(1), 1, atol=1e-4)


def test_a_dense_matrix_goes_to_the_method_that_suits_it(monkeypatch, rng):
    """A band has few states. A sum of permutations has as many pairs, but the particle filter is far cheaper there."""
    runs, run = [], replicates.forward_backward
    monkeypatch.setattr(
        replicates, "forward_backward", lambda *args: (jax.debug.callback(lambda: runs.append(1)), run(*args))[1]
    )
    n = 61  # a shape of its own, so that no cached program serves
    permutations = sum(rng.random() * np.eye(n)[rng.permutation(n)] for _ in range(11))
    assert jaxperm.estimate(KEY, permutations).standard_error < 0.05 and not runs
    band = np.tri(n, k=5) - np.tri(n, k=-6)
    assert jaxperm.estimate(KEY, band).standard_error == 0 and runs


def test_a_large_sum_of_permutations_goes_to_the_filter_however_poor_its_pilot(rng):
    """The sum over states has an error of about 1 here."""
    n = 400
    permutations = sum(rng.random() * np.eye(n)[rng.permutation(n)] for _ in range(14))
    assert jaxperm.estimate(KEY, permutations, 2048).standard_error < 0.25


def test_a_failed_estimate_keeps_its_value_where_that_is_above_the_lower_bound(patch):
    logits, truth = borchardt(40)
    patch(dispatch, "MIN_EFFECTIVE_SAMPLES", np.inf)
    patch(dispatch, "_MAX_NATS", 0)
    with pytest.warns(jaxperm.ConvergenceWarning, match="Raise width"):
        result = estimate(KEY, logits, 64)
    assert result.standard_error == np.inf
    assert_allclose(result.log_permanent, truth, atol=0.05)


def test_checkpoint_segments_give_the_same_result(patch, rng):
    matrix = board(12)[0]
    matrix.values = rng.normal(size=matrix.values.shape)  # or rounding would decide between tied states
    whole = estimate(KEY, matrix, 32)
    patch(frontier, "TAPE_BYTES", 32 * 5 * 8 * 17)  # about 17 steps: 32 states, with 5 choices of 8 bytes
    for got, expected in zip(estimate(KEY, matrix, 32), whole, strict=True):
        assert_allclose(got, expected, 1e-5, 1e-6)


def test_it_says_so_when_every_state_dies(rng):
    n = 400
    cols = np.stack([(rng.permutation(n // 4) * 4 + k).repeat(4)[rng.permutation(n)] for k in range(4)], 1)
    matrix = jaxperm.Sparse(np.ones(4 * n), np.arange(n).repeat(4), cols.ravel(), (n, n))
    with pytest.warns(jaxperm.ConvergenceWarning, match="Raise width"):
        result = jaxperm.estimate(KEY, matrix, 1)
    assert result.standard_error == np.inf
    # Every belief in a regular graph is 1/4, whatever the fraction.
    assert_allclose(result.log_permanent, n * (math.log(4) + 3 * math.log(3 / 4)), rtol=1e-5)
    assert_allclose(result.marginals, 1 / 4, atol=1e-3)


@pytest.mark.parametrize("counts", [[5, 3], [25, 15]], ids=["exact", "sampled"])
def test_counts_give_a_conditional_likelihood(counts, rng):
    """The permanent is an elementary symmetric polynomial of the odds, times the orders within each column."""
    odds = np.exp(rng.normal(size=sum(counts)))

    def polynomial(odds):
        return functools.reduce(np.convolve, np.stack([np.ones_like(odds), odds], 1))

    total = polynomial(odds)[counts[1]]
    is_case = [odds[i] * polynomial(np.delete(odds, i))[counts[1] - 1] / total for i in range(len(odds))]
    result = jaxperm.estimate(KEY, np.stack([np.ones_like(odds), odds], 1), col_counts=counts)
    truth = math.log(total * math.factorial(counts[0]) * math.factorial(counts[1]))
    assert abs(result.log_permanent - truth) < 4 * result.standard_error + 1e-4 < 0.05
    assert_allclose(result.marginals[:, 1], is_case, atol=0.02)


def test_it_does_not_fail_on_a_large_matrix_of_a_networks_logits(rng):
    logits = 3 * rng.normal(size=(100, 100))
    result = estimate(KEY, logits, 1024)
    lower, upper = jaxperm.log_permanent_bounds(logits, from_logits=True)
    assert lower < result.log_permanent < upper and result.standard_error < 0.1


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="key"):
        estimate(np.ones((3, 3)), KEY)
    with pytest.raises(ValueError, match="width"):
        estimate(KEY, np.ones((3, 3)), 0)
    with pytest.raises(ValueError, match="65,536"):
        estimate(KEY, jaxperm.Sparse([1.0], [0], [0], (10**5, 10**5)))


def two_by_two_blocks(x):
    """Twelve of them, each with the logits x."""
    blocks, rows, cols = np.indices((12, 2, 2)).reshape(3, -1)
    return estimate(KEY, Sparse(jnp.tile(x, 12), 2 * blocks + rows, 2 * blocks + cols, (24, 24)), 1024)


def test_the_marginals_have_the_covariance_as_their_derivative_also_once_exported():
    """A block has two matchings of probability ½."""
    run, x, signs = jax.jit(two_by_two_blocks), jnp.zeros(4), np.array([1, -1, -1, 1])
    assert_allclose(jax.hessian(lambda x: run(x).log_permanent)(x), 3 * np.outer(signs, signs), rtol=0.15)
    restored = jax.export.deserialize(jax.export.export(run)(x).serialize(vjp_order=1))
    assert_allclose(jax.grad(lambda x: restored.call(x).log_permanent)(x), 6, rtol=1e-5)
    assert_allclose(jax.grad(lambda x: restored.call(x).marginals[::4].sum())(x), 3 * signs, rtol=0.15)


def test_an_exact_estimate_has_the_derivative_at_a_weight_of_zero():
    """There are 265 derangements of six items, and 1,854 of seven."""
    gradient = jax.grad(lambda w: jaxperm.estimate(KEY, w).log_permanent)(1 - jnp.eye(7))
    assert_allclose(np.diagonal(gradient), 265 / 1854, rtol=1e-5)


@jax.jit
@jax.grad
def unmatched_slopes(lines, weights):
    return jaxperm.estimate(KEY, weights, 64, unmatched_rows=lines[0], unmatched_cols=lines[1]).log_permanent


@pytest.mark.parametrize("weight", [1e-3, 1e-6, 1e-9])
def test_estimates_gradient_in_small_unmatched_weights(weight, rng):
    """A row and a column stay unmatched together: the slope is the other's weight times the sum of the minors."""
    lines, blocks = np.full((2, 24), weight, np.float32), rng.uniform(0.5, 1, (8, 3, 3))
    by_states = np.asarray(unmatched_slopes(lines, block_diag(*blocks)))
    minors = reference.marginals(np.log(blocks)) / blocks
    assert_allclose(by_states / weight, [minors.sum(2).ravel(), minors.sum(1).ravel()], rtol=0.01)
    assert_allclose(unmatched_slopes(lines, np.ones((24, 24))) / weight, 1, rtol=0.01)  # by draws


def test_estimate_passes_over_empty_lines(rng):
    """Each of 20 rows has five columns to itself. A step for each of a million columns would never end."""
    values, cols = rng.uniform(0.5, 2, 100), rng.permutation(100) * 10_000
    result = jaxperm.estimate(KEY, Sparse(values, np.arange(100) // 5, cols, (20, 10**6)), 64)
    totals = values.reshape(20, 5).sum(1)
    assert_allclose(result.log_permanent, np.log(totals).sum(), atol=1e-3)
    assert_allclose(result.marginals, values / totals.repeat(5), atol=1e-4)
