"""Lists of pairs give what the dense matrix gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm import Matching, Sparse
from jaxperm._bp.converged import fast_path
from jaxperm._problem import layouts
from tests import reference

pytestmark = pytest.mark.slow

HARD = reference.every_family(10, 6)
solve = functools.partial(jaxperm.solve, from_logits=True)


def listed(logits):
    """A stack, shuffled, with each forbidden pair as padding at a wild index. Also how to read it from dense arrays."""
    (count, n, m), rng = logits.shape, np.random.default_rng(0)
    order = rng.permuted(np.tile(np.arange(n * m), (count, 1)), axis=1)

    def read(dense):
        return np.take_along_axis(np.reshape(dense, (count, -1)), order, 1)

    indices = (np.where(read(logits) > -np.inf, x, rng.integers(-3, 9, x.shape)) for x in np.divmod(order, m))
    return Sparse(read(logits), *indices, (n, m)), read


def share_that_agrees(got, expected, tolerance):
    """Tied optima are not unique."""
    return np.mean(np.abs(np.asarray(got) - expected).max(-1) < tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fraction": 0.8, "row_mask": np.arange(6) != 2, "unmatched_cols": np.array([0, -np.inf, 3, -30, -np.inf, 1])},
    ],
    ids=["perfect", "fractional, masked and partial"],
)
def test_every_family_with_traced_indices_under_vmap(options):
    (matrix, read), dense = listed(HARD), solve(HARD, **options)
    run = jax.jit(jax.vmap(lambda matrix, init: solve(matrix, init=init, **options)))
    solution = run(matrix, np.zeros_like(matrix.values))
    kept = np.asarray(~(dense.log_permanent < -1e8) | (dense.log_permanent == -np.inf))
    assert solution.converged.all()
    assert_allclose(solution.log_permanent[kept], dense.log_permanent[kept], 1e-6, 5e-4)
    assert share_that_agrees(solution.marginals[kept], read(dense.marginals)[kept], 2e-3) > 0.97
    assert 3 * run(matrix, solution.messages).iterations.sum() < solution.iterations.sum()


@pytest.mark.parametrize("options", [{}, {"fraction": 0.8, "unmatched_rows": -1.0, "unmatched_cols": 0.0}], ids=str)
def test_the_fast_path_agrees_with_the_solver_on_every_family(options, patch):
    """Also with a `tol` that is too loose to prove that a matching exists."""
    matrix, _ = listed(reference.every_family(4, 12))
    fast, loose = solve(matrix, **options), solve(matrix, tol=1.0, **options)
    patch(fast_path, "applies_to", lambda problem: False)
    slow = solve(matrix, **options)
    kept = reference.ordinary(slow.log_permanent)
    assert fast.iterations.min(where=kept, initial=8) < 8 <= slow.iterations.min(where=kept, initial=8)
    assert_allclose(fast.log_permanent[kept], slow.log_permanent[kept], rtol=1e-6, atol=1e-3)
    assert share_that_agrees(fast.marginals[kept], slow.marginals[kept], 2e-3) > 0.97
    assert_array_equal(np.isinf(loose.log_permanent), np.isinf(slow.log_permanent))


def test_gradients_through_the_marginals_are_the_dense_ones(rng):
    (matrix, read), direction = listed(HARD), rng.normal(size=HARD.shape).astype(np.float32)

    @jax.jit
    @functools.partial(jax.grad, allow_int=True)
    def gradient(weights, direction):
        return jnp.vdot(jaxperm.marginals(weights, from_logits=True, fraction=0.8), direction)

    got = gradient(matrix, read(direction)).values
    assert np.isfinite(got).all() and not got[matrix.values == -np.inf].any()
    assert share_that_agrees(got, read(gradient(HARD, direction)), 5e-3) > 0.97


def test_the_distribution_and_the_losses_are_the_dense_ones(rng):
    logits = np.where(np.eye(4, 5, 1) + np.eye(4, 5, -2) > 0, -np.inf, rng.normal(size=(4, 5)))
    rows, cols = np.nonzero(logits > -np.inf)
    matrix, assignment = Sparse(logits[rows, cols], rows, cols, (4, 5)), [0, 3, 2, 4]
    got, expected = Matching(matrix, method="bethe"), Matching(logits, method="bethe")
    assert_allclose(got.log_partition(), expected.log_partition(), atol=1e-4)
    assert_allclose(got.entropy(), expected.entropy(), atol=1e-3)
    assert_allclose(got.marginals(), expected.marginals()[rows, cols], atol=1e-3)
    assert_array_equal(got.mode(), expected.mode())
    assert got.log_prob([1, 0, 2, 3]) == -np.inf
    assert_allclose(
        jaxperm.matching_loss(matrix, assignment, method="bethe"), -expected.log_prob(assignment), atol=1e-4
    )
    costs = Sparse(-matrix.values, rows, cols, (4, 5))
    assert_allclose(jaxperm.set_loss(costs, 1.0, method="bethe"), -expected.log_partition(), atol=1e-4)
    logs = jaxperm.log_marginals(matrix, from_logits=True, method="bethe")
    assert_allclose(np.exp(logs.pairs), got.marginals(), atol=1e-3)
    assert_allclose(Matching(matrix, "exact").marginals(), reference.marginals(logits)[rows, cols], atol=1e-5)


@pytest.mark.parametrize(
    "entries, shape, expected",
    [
        ([], (0, 0), 1),
        ([], (2, 2), 0),
        ([], (0, 3), 1),
        ([(0, 0, 2), (0, 1, 3)], (2, 2), 0),
        ([(0, 2, 2), (0, 0, 3)], (1, 4), 5),
        ([(1, 1, 2), (0, 1, 9), (0, 0, 3)], (2, 2), 6),
        ([(0, 0, 1), (0, 1, 1), (0, 2, 1), (1, 0, 1), (2, 0, 1)], (3, 3), 0),
        ([(0, 0, 2), (0, 0, 0), (7, -1, 0)], (1, 1), 2),
    ],
    ids=["empty", "no edges", "no rows", "empty row", "empty columns", "forced", "no matching", "padding"],
)
def test_odd_patterns_have_their_permanents(entries, shape, expected):
    rows, cols, values = np.array(entries, int).reshape(-1, 3).T
    solution = jaxperm.solve(Sparse(values, rows, cols, shape))
    assert solution.converged and solution.marginals.shape == values.shape
    assert_allclose(np.exp(solution.log_permanent), expected, rtol=1e-5)


def test_a_large_triangular_matrix_is_its_diagonal(rng):
    """Every other edge lies in no matching, and the first row is full."""
    n = 20_000
    diagonal, index = rng.uniform(0.5, 2, n), np.arange(n)
    rows, cols = np.r_[index, np.zeros(n - 1, int), index[1:-50]], np.r_[index, index[1:], index[51:]]
    matrix = scipy.sparse.coo_array((np.r_[diagonal, np.full(len(rows) - n, 3.0)], (rows, cols)))
    assert_allclose(jaxperm.log_permanent(matrix), np.log(diagonal).sum(), rtol=1e-5)
    with pytest.raises(ValueError, match=r"Sparse\.from_scipy"):
        jaxperm.solve(matrix)
    with pytest.raises(ValueError, match="needs a dense array"):
        jaxperm.log_permanent_bounds(matrix)


def test_a_gradient_through_the_marginals_takes_memory_in_proportion_to_the_edges():
    def loss(values, rows, cols):
        return (jaxperm.marginals(Sparse(values, rows, cols, (10**6, 10**6)), fraction=0.8) ** 2).sum()

    shapes = (jax.ShapeDtypeStruct((8 * 10**6,), dtype) for dtype in (np.float32, np.int32, np.int32))
    assert jax.jit(jax.grad(loss)).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 2**31


def test_what_scipy_does_not_store_is_forbidden_and_a_stored_zero_is_not():
    costs = scipy.sparse.coo_array(([0.0, 3, 1, 1, 1, 4, 2], ([0, 0, 1, 1, 1, 2, 2], [0, 1, 1, 1, 2, 0, 2])))
    assert_allclose(jaxperm.set_loss(costs, 0.01, method="bethe"), 0 + (1 + 1) + 2, atol=1e-3)
    assert Matching(-costs).mode().tolist() == [0, 1, 2]
    assert_allclose(Matching(-100 * costs, method="bethe").marginals(), np.eye(3), atol=1e-4)
    assert_allclose(jaxperm.log_permanent_exact(costs, from_logits=True), np.logaddexp(4, 8), rtol=1e-6)


def test_bcoo_keeps_its_padding_and_adds_its_duplicates():
    matrix = BCOO((jnp.array([1.0, 2, 5, 1, 7]), jnp.array([[0, 0], [0, 0], [1, 1], [1, 2], [2, 3]])), shape=(2, 3))
    for run in (jaxperm.solve, jax.jit(jaxperm.solve)):
        solution = run(matrix)
        assert_allclose(solution.log_permanent, np.log(3 * 6), atol=1e-5)
        assert_allclose(solution.marginals, [1, 0, 5 / 6, 1 / 6, 0], atol=1e-4)


@pytest.mark.parametrize(
    "rows, cols, error, message",
    [
        ([0, 2], [0, 1], ValueError, r"entry \[1\] is at \(2, 1\), out of range"),
        ([0, -1], [0, 1], ValueError, "out of range"),
        ([1, 1], [0, 0], ValueError, r"pair \(1, 0\) is listed twice"),
        ([0.0, 1.0], [0, 1], TypeError, "integers"),
        ([0, 1, 1], [0, 1], ValueError, "broadcast"),
    ],
)
def test_a_bad_index_is_named(rows, cols, error, message):
    with pytest.raises(error, match=message):
        jaxperm.solve(Sparse([1.0, 1.0], rows, cols, (2, 2)))


def test_a_traced_bad_index_spoils_its_matrix_alone():
    matrix = Sparse(np.full((3, 2), 2.0), [[0, 1], [0, 2], [0, 0]], [[0, 1], [0, 1], [0, 0]], (2, 2))
    assert_allclose(jax.jit(jaxperm.log_permanent)(matrix), [np.log(4), np.nan, np.nan], rtol=1e-6)


def test_a_belief_of_just_three_quarters_is_no_edge_case(rng):
    """That is where a belief starts to count as dominant. One row is a tree, so its value is exact."""
    scales = np.float32(rng.uniform(1, 1000, (170, 1)))
    values = np.pad(scales * np.float32([3, 1]), ((0, 0), (0, 34)))
    solution = jaxperm.solve(Sparse(values, 0, np.arange(36), (1, 36)))
    assert_allclose(solution.log_permanent, np.log(4 * scales[:, 0]), atol=1e-4)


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
    assert_allclose(jaxperm.set_loss(matrix, 0.1, method="bethe"), 0, atol=1e-3)


@pytest.mark.parametrize("kind", [scipy.sparse.bsr_matrix, scipy.sparse.bsr_array])
def test_the_filler_of_a_block_is_no_pair(kind):
    assert_allclose(jaxperm.set_loss(kind(3 * np.eye(4), blocksize=(2, 2)), 0.1, method="bethe"), 12, atol=1e-3)


@pytest.mark.parametrize("weight", [1e-50, 1e50])
def test_an_unmatched_weight_beyond_float32_beside_any_form(weight):
    twice = BCOO((jnp.array([1.0, 2, 5, 7]), jnp.array([[0, 0], [0, 0], [1, 1], [2, 3]])), shape=(2, 3))
    dense = twice.todense()
    for form in (twice, BCSR.fromdense(dense), dense.astype(jnp.bfloat16), dense.astype(jnp.float16)):
        assert_allclose(jaxperm.log_permanent(form, unmatched_cols=weight), np.log(15 * weight), atol=1e-4)


def test_an_index_beyond_int32_is_shown_as_given():
    with pytest.raises(ValueError, match=r"\(4294967296, 1\), out of range"):
        jaxperm.solve(Sparse([1.0, 1.0], [0, 2**32], [0, 1], (2, 2)))


def test_a_tile_too_large_to_flatten_is_indexed_alike(monkeypatch, rng):
    index, terms = jnp.asarray(rng.integers(0, 5, (20, 3))), np.float32(rng.normal(size=(20, 3)))
    expected = np.stack([np.bincount(index[:, k], terms[:, k], 5) for k in range(3)], 1)
    assert layouts._places(2**16, jnp.zeros((1, 2**15), int))[0] == (2**16, 2**15)
    for most in (0, 15):
        monkeypatch.setattr(layouts, "_MAX_FLAT_ENTRIES", most)
        sums = layouts.scatter("add", 0, 5, index, terms)
        assert_allclose(sums, expected, atol=1e-5)
        assert_allclose(layouts.take(sums, index), np.take_along_axis(expected, np.asarray(index), 0), atol=1e-5)
