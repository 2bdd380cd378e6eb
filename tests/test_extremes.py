"""Ordinary input at the ends of a range: tiny probabilities, tiny cotangents, and the corners of each format."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import export
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

import jaxperm
from jaxperm import Sparse
from jaxperm._bp import linear_response
from jaxperm._problem import problem
from tests import reference

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
FREE = {"from_logits": True, "unmatched_rows": 0.0, "unmatched_cols": 0.0}


@functools.partial(jax.jit, static_argnums=0)
def pull_back(is_listed, logits, cotangent, options):
    def layer(x):
        shape = x.shape[1:]
        x = Sparse(x.reshape(len(x), -1), *np.divmod(np.arange(x[0].size), shape[1]), shape) if is_listed else x
        return jaxperm.marginals(x, from_logits=True, **options).reshape(logits.shape)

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


def test_a_linear_solve_that_fails_gives_nan(monkeypatch, rng):
    monkeypatch.setattr(linear_response, "_MAX_CG_STEPS", 1)
    logits = rng.normal(size=(2, 67)).astype(np.float32)  # a shape of its own, so that no cached program serves
    cotangent = np.stack([logits[1], np.zeros(67, np.float32)])
    _, pull = jax.vjp(lambda x: jaxperm.marginals(Sparse(x, *path(67), (34, 34)), from_logits=True, **WEAK), logits)
    failed, untouched = pull(cotangent)[0]
    assert np.isnan(failed).all() and not untouched.any()


WEAK = {"unmatched_rows": -5.0, "unmatched_cols": -5.0}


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


def test_logarithms_and_their_gradient_are_exact_on_a_path_beside_a_hard_cycle(rng):
    logits = np.vstack([np.full(59, 20.0), 15 + 10 * rng.normal(size=(15, 59))])
    rows, cols = (np.r_[line, 30 + part] for line, part in zip(path(59), np.divmod(np.arange(4), 2), strict=True))
    values, direction = np.hstack([logits, np.tile([90.0, 0, 0, 90], (16, 1))]), rng.normal(size=(16, 63))

    def truth(x):
        return np.array([path_log_marginals(row[:59]) for row in x])

    def run(x):
        return jaxperm.log_marginals(Sparse(x, rows, cols, (32, 32)), **FREE).pairs[:, :59]

    got, slope = jax.jvp(run, (np.float32(values),), (np.float32(direction),))
    assert_allclose(got, truth(values), atol=0.02)
    assert_allclose(slope, reference.slope(truth, values, direction), atol=0.05)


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


@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_each_scipy_format_keeps_a_stored_zero_and_adds_no_pair(form, kind):
    band = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    rows, cols = np.nonzero(band < 2)
    stored = scipy.sparse.coo_array((5.0 * band[rows, cols], (rows, cols)))
    if form == "dia":
        stored = scipy.sparse.dia_array(([[5.0] * 4, [0.0] * 4, [5.0] * 4], [-1, 0, 1]), (4, 4))
    matrix = getattr(scipy.sparse, f"{form}_{kind}")(stored, **({"blocksize": (1, 1)} if form == "bsr" else {}))
    listed = Sparse.from_scipy(matrix)
    assert_array_equal([listed.rows, listed.cols, listed.values], [rows, cols, 5 * band[rows, cols]])
    assert_allclose(jaxperm.set_loss(matrix, 0.1), 0, atol=1e-3)


@pytest.mark.parametrize("kind", [scipy.sparse.bsr_matrix, scipy.sparse.bsr_array])
def test_the_filler_of_a_block_is_no_pair(kind):
    assert_allclose(jaxperm.set_loss(kind(3 * np.eye(4), blocksize=(2, 2)), 0.1), 12, atol=1e-3)


@pytest.mark.parametrize("weight", [1e-50, 1e50])
def test_an_unmatched_weight_beyond_float32_beside_any_form(weight):
    twice = BCOO((jnp.array([1.0, 2, 5, 7]), jnp.array([[0, 0], [0, 0], [1, 1], [2, 3]])), shape=(2, 3))
    dense = twice.todense()
    for form in (twice, BCSR.fromdense(dense), dense.astype(jnp.bfloat16), dense.astype(jnp.float16)):
        assert_allclose(jaxperm.log_permanent(form, unmatched_cols=weight), np.log(15 * weight), atol=1e-4)


def test_a_solvers_rows_and_columns_warn_and_say_how_to_convert():
    logits = 3 * np.roll(np.eye(4), 1, 1)
    rows, cols = pair = linear_sum_assignment(-logits)
    with pytest.warns(UserWarning, match=r"jnp.full\(4, -1\).at\[rows\].set\(cols\)"):
        losses = jaxperm.matching_loss(logits, pair)
    assert_array_equal(losses, jaxperm.matching_loss(logits, np.stack(pair)))
    with pytest.raises(ValueError, match="linear_sum_assignment"):
        jaxperm.Matching(logits).log_prob((rows[:3], cols[:3]))


def test_an_index_beyond_int32_is_shown_as_given():
    with pytest.raises(ValueError, match=r"\(4294967296, 1\), out of range"):
        jaxperm.solve(Sparse([1.0, 1.0], [0, 2**32], [0, 1], (2, 2)))


def test_every_public_pytree_survives_serialisation():
    tuples = [kind for name in jaxperm.__all__ if hasattr(kind := getattr(jaxperm, name), "_fields")]
    matrix = Sparse(jnp.ones(2), jnp.arange(2), jnp.arange(2), (2, 3))
    trees = [matrix, jaxperm.Matching(matrix, tol=1e-3), *(kind(*jnp.arange(len(kind._fields))) for kind in tuples)]
    stored = export.export(jax.jit(lambda x: x))(trees).serialize()
    restored = export.deserialize(stored).call(trees)
    assert jax.tree.structure(restored) == jax.tree.structure(trees) and restored[0].shape == (2, 3)
    jax.tree.map(assert_array_equal, restored, trees)


@pytest.mark.parametrize("options", [{}, {"unmatched_rows": 1.0}], ids=["perfect", "partial"])
@pytest.mark.parametrize("n", [2, 7])
def test_exact_marginals_hold_at_both_ends_of_the_weights_range(n, options, rng):
    weights = np.float32(rng.uniform(0.1, 1, (n, n)))
    got = jaxperm.marginals(np.float32([3e38, 1e-36])[:, None, None] * weights, method="exact", **options)
    assert_allclose(got, [reference.marginals(np.log(weights))] * 2, atol=1e-5)


def test_logits_at_both_ends_of_the_range_give_no_nan(rng):
    limits = np.finfo(np.float32)
    logits = np.float32(rng.choice([limits.min, -1e38, -1e9, 0, 1e38, limits.max], (1000, 3, 3)))
    assert not any(np.isnan(x).any() for x in jaxperm.solve(logits, from_logits=True, fraction=0.8)[:2])


@pytest.mark.parametrize("mask", [-np.inf, -1e4, np.finfo(np.float32).min])
def test_tiny_scores_are_ranked_as_large_ones(mask, rng):
    scores = np.float32(np.where(rng.random((20, 6, 6)) < 0.1, mask, rng.normal(size=(20, 6, 6))))
    every, totals = reference.enumerate_logits(scores)
    best = every[np.argsort(-totals)[:, :3]]
    for scale in (2.0**-90, 2.0**-106, 2.0**-116):
        tiny = jaxperm.Matching(np.where(scores == mask, scores, scores * np.float32(scale)))
        assert_array_equal(tiny.mode(), best[:, 0])
        assert_array_equal(tiny.top_k(3).assignments, best)


@pytest.mark.parametrize("options", [{"fraction": 0.8}, {"num_sweeps": 2}, {"method": "exact"}], ids=str)
def test_a_gradient_through_tiny_weights_is_finite(options, rng):
    def total(x, make_weights):
        return ((9 * jaxperm.marginals(make_weights(x), **options) * np.cos(np.arange(6))[None, None]) ** 2).sum()

    x = np.float32(60 * rng.normal(size=(400, 6, 6)))
    for make_weights in (jax.nn.softmax, lambda x: 40 * jnp.exp(-(x**2) / 50)):
        assert np.isfinite(jax.grad(total)(x, make_weights)).all()


def test_a_subnormal_weight_is_zero_where_the_device_keeps_it(monkeypatch):
    """NumPy keeps subnormal numbers, as a GPU does."""
    monkeypatch.setattr(problem, "jnp", np)
    weights = problem.Problem(problem.Edges(np.float32([[1e-40, -1e-40, 1.0]])), from_logits=False)
    assert_array_equal(problem.safe_log(weights.edges.pairs), [[-np.inf, -np.inf, 0]])
    assert_array_equal(weights.marked_logits().pairs, [[-np.inf, -np.inf, 0]])
