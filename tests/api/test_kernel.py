"""The permanent kernel and its Gram matrices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import SVC

import jaxperm
from jaxperm import gram, log_kernel, nearest_psd
from jaxperm._api import gram_blocks
from tests import reference

pytestmark = pytest.mark.slow


def gaussian(x, y, sigma):
    return -((x[..., :, None, :] - y[..., None, :, :]) ** 2).sum(-1) / (2 * sigma**2)


def laplace(a, b):
    return -jnp.sqrt(((a - b) ** 2).sum())


@pytest.mark.parametrize("dimensions", [2, 11])
def test_log_kernel_is_the_log_permanent_of_the_similarities(dimensions, rng):
    x, y = rng.random((3, 1, 4, dimensions)), rng.random((2, 4, dimensions))
    logits = gaussian(x, y, 0.5)
    assert_allclose(log_kernel(x, y, 0.5, method="exact"), reference.log_permanent(logits), atol=1e-5)
    assert_allclose(log_kernel(x, y[:, ::-1], 0.5), jaxperm.log_permanent(logits, from_logits=True), atol=1e-4)


def test_gradients_hold_where_points_coincide(rng, x64):
    value = jax.jit(lambda p: log_kernel(p[:8].reshape(4, 2), p[8:16].reshape(4, 2), p[16], tol=1e-12))
    points, direction = rng.random(8), rng.normal(size=17)
    packed = np.concatenate([points, points, [0.7]])
    assert_allclose(jax.grad(value)(packed) @ direction, reference.slope(value, packed, direction), atol=1e-6)


@pytest.mark.parametrize("subkernel", [None, laplace])
def test_padded_points_change_nothing(subkernel, rng):
    x, y = rng.random((2, 4, 2))
    x[0], x[3], y[0] = 0, np.nan, np.inf

    def masked(x):
        return log_kernel(x, y, subkernel=subkernel, row_mask=np.arange(4) < 3, col_mask=np.arange(4) > 0)

    assert_allclose(masked(x), log_kernel(x[:3], y[1:], subkernel=subkernel), atol=1e-4)
    gradient = jax.grad(masked)(x)
    assert np.isfinite(gradient).all() and not gradient[3].any()


@pytest.mark.parametrize("symmetric", [True, False])
def test_gram_of_ragged_sets_against_brute_force(symmetric, rng):
    xs = [rng.random((size, 2)) for size in (1, 4, 2, 4, 3)]
    ys = xs if symmetric else [rng.random((3, 2)) for _ in range(2)]

    def kernel(x, y, unmatched=0.0):
        return reference.log_permanent(gaussian(x, y, 0.4), unmatched, unmatched)

    plain, partial = (np.array([[kernel(x, y, logit) for y in ys] for x in xs]) for logit in (None, 0.0))
    halves = np.add.outer([kernel(x, x) for x in xs], [kernel(y, y) for y in ys]) / 2
    others = None if symmetric else np.array(ys)
    assert_allclose(gram(xs, others, 0.4, unmatched=1.0, method="exact"), np.exp(partial - halves), rtol=1e-4)
    assert_allclose(gram(xs, others, 0.4, False, log=True, method="exact"), plain, atol=1e-4)


def test_blocks_cover_half_the_pairs_in_one_shape(rng, monkeypatch):
    sets = rng.random((90, 4, 2))
    shapes = []
    solve_block = gram_blocks._solve_block

    def record_shape(block, *rest):
        shapes.append(block.weights.shape)
        return solve_block(block, *rest)

    monkeypatch.setattr(gram_blocks, "_BLOCK_ENTRIES", 16 * 100)
    monkeypatch.setattr(gram_blocks, "_solve_block", record_shape)
    result = gram(sets, normalize=False, log=True)
    assert shapes == [(100, 4, 4)] * 41  # 4,095 pairs
    assert_array_equal(result, result.T)
    assert_allclose(result, log_kernel(sets[:, None], sets), atol=1e-4)


def test_normalising_survives_values_beyond_float64(rng):
    sets = rng.random((3, 200, 1))
    result = gram(sets)
    assert (result.diagonal() == 1).all() and ((result > 0.1) & (result <= 1)).all()
    with pytest.raises(OverflowError, match="log=True"):
        gram(sets, normalize=False)


def test_a_classifier_tells_unordered_rings_from_lines(rng):
    t = rng.uniform(0, 2 * np.pi, (80, 6))
    labels = np.arange(80) % 2
    sets = np.stack([np.cos(t), np.where(labels[:, None], np.sin(t), 0)], -1)
    model = SVC(kernel="precomputed").fit(gram(sets[:50]), labels[:50])
    assert model.score(gram(sets[50:], sets[:50]), labels[50:]) >= 0.95


def test_the_bethe_kernel_can_be_indefinite_and_the_exact_one_cannot(rng):
    sets = rng.random((60, 2, 2))
    bethe, exact = (gram(sets, sigma=0.5, method=method) for method in ("bethe", "exact"))
    eigenvalues = np.linalg.eigvalsh(bethe)
    assert eigenvalues[0] < -0.1 and np.linalg.eigvalsh(exact)[0] > -1e-4
    assert_allclose(np.linalg.eigvalsh(nearest_psd(bethe)), np.maximum(eigenvalues, 0), atol=1e-9)
    assert_allclose(np.linalg.norm(nearest_psd(bethe) - bethe), np.linalg.norm(np.minimum(eigenvalues, 0)))


def test_progress_is_shown_on_request(capsys, rng):
    sets = rng.random((5, 4, 2))
    gram(sets, progress=False)
    assert capsys.readouterr().err == ""
    gram(sets, progress=True)
    assert "15/15" in capsys.readouterr().err


def test_no_sets_give_an_empty_matrix():
    assert gram([]).shape == (0, 0) and gram(np.ones((3, 2, 2)), []).shape == (3, 0)


SETS = np.arange(24.0).reshape(3, 4, 2) / 24


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: log_kernel(np.ones(3), np.ones(3)), ValueError, "add an axis"),
        (lambda: log_kernel(SETS, np.ones((4, 3))), ValueError, "the same dimension"),
        (lambda: log_kernel(SETS, SETS, -1), ValueError, "sigma"),
        (lambda: log_kernel(SETS, SETS, 0.5, subkernel=laplace), ValueError, "ignored"),
        (lambda: log_kernel(SETS, SETS, subkernel=lambda a, b: a - b), ValueError, "one number"),
        (lambda: gram([SETS[0], [[np.nan, 0]]]), ValueError, r"xs\[1\]\[0, 0\] is nan"),
        (lambda: gram([SETS[0], np.ones((2, 3))]), ValueError, r"xs\[1\] must have shape"),
        (lambda: gram(SETS[0]), ValueError, "sets, points, dimensions"),
        (lambda: gram(SETS, subkernel=lambda a, b: jnp.log(a[0] - b[0])), ValueError, "NaN"),
        (lambda: jax.jit(gram)(SETS), TypeError, "log_kernel"),
        (lambda: nearest_psd(np.ones((2, 3))), ValueError, "square"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_gram_warns_when_pairs_did_not_converge():
    with pytest.warns(jaxperm.ConvergenceWarning, match="of 6 matrices"):
        gram(SETS, sigma=0.3, max_iter=1)


def test_an_empty_set_has_one_matching_with_any_other():
    assert_allclose(gram([[], [[0.0, 1.0]]], normalize=False), 1, atol=1e-6)


def test_a_subkernel_may_change_and_need_not_hash():
    @dataclasses.dataclass
    class Laplace:
        scale: float

        def __call__(self, a, b):
            return -jnp.abs(a - b).sum() / self.scale

    subkernel, distances = Laplace(1.0), np.abs(SETS[:, None, :, None] - SETS[:, None]).sum(-1)
    for subkernel.scale in (1.0, 0.1):
        result = gram(SETS, normalize=False, log=True, subkernel=subkernel, method="exact")
        assert_allclose(result, reference.log_permanent(-distances / subkernel.scale), atol=1e-4)


def test_a_kernel_beyond_float32_warns_and_names_the_remedy():
    with pytest.warns(RuntimeWarning, match="float32.*normalize=True"):
        gram(SETS, normalize=False, subkernel=lambda a, b: 30.0, method="exact")


def test_unmatched_points_make_a_proper_kernel_of_unequal_sets(rng):
    sets = [rng.random((size, 2)) for size in rng.integers(0, 5, 12)]
    logs = gram(sets, normalize=False, log=True, unmatched=0.5, method="exact")
    assert_allclose(logs[0, 1], reference.log_permanent(gaussian(*sets[:2], 1), np.log(0.5), np.log(0.5)), atol=1e-5)
    kernel = gram(sets, unmatched=1.0, method="exact")
    assert kernel.max() < 1 + 1e-5 and np.linalg.eigvalsh(kernel)[0] > -1e-5


@pytest.mark.parametrize("unmatched", [None, 0.5])
@pytest.mark.parametrize("method", ["exact", "auto", "bethe"])
def test_gram_is_log_kernel_for_sets_too_large_to_enumerate(method, unmatched, rng):
    sets = [rng.random((size, 2)) for size in (7, 5, 7, 6)]
    options = {"sigma": 0.5, "method": method, "unmatched": unmatched}
    expected = [[log_kernel(x, y, **options) for y in sets] for x in sets]
    assert_allclose(gram(sets, normalize=False, log=True, **options), expected, atol=1e-3)


def test_the_docs_repair_treats_training_and_test_kernels_alike(rng):
    kernel = gram(rng.random((60, 2, 2)), sigma=0.5)
    values, vectors = np.linalg.eigh(kernel)
    repair = vectors[:, values > 0] @ vectors[:, values > 0].T
    assert_allclose(kernel[:7] @ repair, nearest_psd(kernel)[:7], atol=1e-9)
    assert np.abs(kernel[:7] - nearest_psd(kernel)[:7]).max() > 0.01
