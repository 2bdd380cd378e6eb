"""Columns with counts. The truth is the matrix with its columns repeated."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.special import entr, gammaln, logsumexp, softmax

import jaxperm
from jaxperm import Matching, Sparse
from jaxperm._bp.converged import fast_path, stopping
from tests import reference

pytestmark = pytest.mark.slow

KEY, N, M, WIDTH = jax.random.key(0), 6, 3, 9
LOGITS = reference.every_family(12, N)[:, :, :M]
LOGITS = np.where(LOGITS < -1e8, -np.inf, LOGITS)


def case(kind):
    """Each matrix has its own counts: fewer copies than rows, as many, or more. All kinds share their programs."""
    rng, batch = np.random.default_rng(1), len(LOGITS)
    counts = np.stack([rng.multinomial(total, [0.5, 0.3, 0.2]) for total in rng.choice([4, N, N, WIDTH], batch)])
    spare = N - counts.sum(1, keepdims=True)
    rows, cols = (np.where(sign * spare > 0, np.zeros(k), -np.inf) for sign, k in ((1, N), (-1, M)))
    if kind == "partial":
        rows, cols = (np.where(rng.random(x.shape) < 0.3, -np.inf, rng.normal(-2, 3, x.shape)) for x in (rows, cols))
    return {"col_counts": counts, "unmatched_rows": rows, "unmatched_cols": cols}


def written_out(logits, options):
    """The repeated matrices with their options, and the 0/1 matrices that sum over the copies."""
    index = (options["col_counts"].cumsum(1)[:, None] <= np.arange(WIDTH)[:, None]).sum(2)
    mask, index = index < M, index.clip(max=M - 1)
    cols = np.take_along_axis(options["unmatched_cols"], index, 1)
    lines = {"col_mask": mask, "unmatched_rows": options["unmatched_rows"], "unmatched_cols": cols}
    return np.take_along_axis(logits, index[:, None], 2), lines, np.eye(M)[index] * mask[..., None]


def listed(x):
    return Sparse(x.reshape(len(x), -1), *np.divmod(np.arange(N * M), M), (N, M))


@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("fraction", [0.3, 0.8, 1.0])
@pytest.mark.parametrize("kind", ["plain", "partial"])
def test_values_and_marginals_are_those_of_the_repeated_matrix(kind, fraction, form):
    options, fractions = case(kind), np.r_[0.5, np.full(len(LOGITS) - 1, fraction)]
    wide, lines, sums = written_out(LOGITS, options)
    got = jaxperm.solve(form(LOGITS), from_logits=True, fraction=fractions, **options)
    want = jaxperm.solve(wide, from_logits=True, fraction=fractions, **lines)
    assert got.converged.all() and 0 < np.isinf(np.asarray(want.log_permanent)).mean() < 0.5
    assert_allclose(got.log_permanent, want.log_permanent, 2e-6, 2e-3)
    errors = np.abs(np.reshape(got.marginals, LOGITS.shape) - np.asarray(want.marginals) @ sums).max((1, 2))
    assert np.mean(errors < 3e-3) >= (0.97 if fraction == 1 else 1)  # ties are not unique


def test_very_peaked_matrices_converge_in_few_sweeps(rng):
    logits, options = np.float32(30 * rng.normal(size=LOGITS.shape)), case("partial")
    solution = jaxperm.solve(logits, from_logits=True, fraction=0.8, **options)
    assert solution.iterations.max() < 400


def test_without_unmatched_weights_the_smaller_side_is_matched():
    options = case("plain")
    implied = jaxperm.log_permanent(LOGITS, from_logits=True, col_counts=options["col_counts"])
    assert_array_equal(implied, jaxperm.log_permanent(LOGITS, from_logits=True, **options))


@pytest.mark.parametrize("from_logits", [True, False])
def test_two_orders_match_finite_differences(from_logits, rng, x64):
    @jax.jit
    def run(x):
        def solve(x):
            lines = {"unmatched_rows": x[:4, 3], "unmatched_cols": x[4, :3], "col_counts": [3, 1, 2], "tol": 1e-12}
            solution = jaxperm.solve(x[:4, :3], from_logits=from_logits, fraction=x[4, 3], **lines)
            return jnp.append(solution.marginals, solution.log_permanent)

        return jax.jvp(solve, (x,), (direction,))

    x, direction = 2 * rng.normal(size=(2, 5, 4))
    x = x if from_logits else np.exp(x)
    x[4, 3] = 0.8
    assert_allclose(run(x)[1], reference.slope(lambda x: run(x)[0], x, direction, 1e-6), 1e-4, 1e-5)


def test_the_logarithms_and_their_gradient_are_those_of_the_repeated_matrix(rng):
    logits, counts, pattern = 3 * rng.normal(size=(N, M)), np.array([4, 1, 2]), rng.normal(size=(N, M))
    first, lines = counts.cumsum() - counts, {"from_logits": True, "unmatched_rows": -1.0, "unmatched_cols": 0.5}

    def loss(x):
        logs = jaxperm.log_marginals(listed(x[None]), col_counts=counts, fraction=0.5, **lines)
        return jnp.vdot(logs.pairs, pattern) + logs.unmatched_cols.sum()

    def truth(x):
        """At the optimum of the repeated matrix, from `marginals`, which is accurate on logits this mild."""
        beliefs = np.float64(jaxperm.marginals(x.repeat(counts, 1), fraction=0.5, tol=1e-6, **lines))[:, first]
        return np.vdot(np.log(beliefs * counts), pattern) + np.log1p(-beliefs.sum(0)).sum()

    value, gradient = jax.value_and_grad(loss)(logits)
    assert_allclose(value, truth(logits), atol=0.01)
    assert_allclose(np.vdot(gradient, pattern), reference.slope(truth, logits, pattern, 0.02), rtol=0.01)


def heaviest(logits, rows, cols):
    """SciPy's solver, on the square matrix that gives each line a partner for staying unmatched."""
    n, m = logits.shape
    square = np.full((n + m, n + m), -np.inf)
    square[:n, :m], square[n:, m:] = logits, 0
    square[np.arange(n), m + np.arange(n)], square[n + np.arange(m), np.arange(m)] = rows, cols
    try:
        return square[linear_sum_assignment(square, maximize=True)].sum()
    except ValueError:
        return -np.inf


def score(logits, assignment, counts, rows, cols):
    spare = counts - np.bincount(assignment[assignment >= 0], minlength=len(counts))
    assert (spare >= 0).all()
    chosen = np.where(assignment < 0, rows, np.float64(logits)[np.arange(len(logits)), assignment])
    return chosen.sum() + np.repeat(cols, spare).sum()


@pytest.mark.parametrize("kind", ["plain", "partial"])
def test_the_mode_is_the_heaviest_and_every_draw_keeps_to_the_counts(kind):
    options = case(kind)
    matching = Matching(LOGITS, method="bethe", **options)
    modes, draws = np.asarray(matching.mode()), np.asarray(matching.sample(KEY, 3)).swapaxes(0, 1)
    for logits, mode, drawn, counts, rows, cols in zip(LOGITS, modes, draws, *options.values(), strict=True):
        best = heaviest(logits.repeat(counts, 1), rows, cols.repeat(counts))
        if best == -np.inf:
            assert (mode == -1).all() and (drawn == -1).all()
        else:
            assert_allclose(score(logits, mode, counts, rows, cols), best, 1e-6, 1e-3)
            assert all(score(logits, each, counts, rows, cols) > -np.inf for each in drawn)


def test_the_mode_of_a_lopsided_or_tied_router(rng):
    logits = rng.normal(size=(4, 240, 6)) + np.array([[[8, 4, 0, 0, -4, -8]]])
    logits[1], logits[2], logits[3] = 0, logits[2].round(), np.where(rng.random((240, 6)) < 0.3, -np.inf, 0)
    logits[3, :, 0], counts, never = 0, np.full(6, 40), np.full(240, -np.inf)
    for x, mode in zip(logits, np.asarray(Matching(logits, col_counts=counts).mode()), strict=True):
        assert_allclose(score(x, mode, counts, never, never[:6]), heaviest(x.repeat(40, 1), never, never), atol=1e-3)


def test_the_exact_distribution_is_over_labels(rng):
    logits, counts = 2 * rng.normal(size=(4, 4)), np.array([3, 0, 1, 2])
    labels = np.array([a for a in itertools.product(range(4), repeat=4) if (np.bincount(a, None, 4) <= counts).all()])
    used = np.eye(4)[labels].sum(1)
    ways = (gammaln(counts + 1) - gammaln(counts - used + 1)).sum(1)
    logs = logits[np.arange(4), labels].sum(1) + ways
    total, logs = logsumexp(logs), logs - logsumexp(logs)
    matching, chances = Matching(logits, "exact", col_counts=counts), np.exp(logs)
    assert_allclose(matching.log_partition(), total, atol=1e-4)
    assert_allclose(matching.log_prob(labels), logs, atol=1e-4)
    assert_allclose(matching.entropy(), chances @ (ways - logs), atol=1e-4)
    truth = np.einsum("a,aij->ij", chances, np.eye(4)[labels])
    assert_allclose(matching.marginals(), truth, atol=1e-5)
    exact_logs = jaxperm.log_marginals(logits, from_logits=True, method="exact", col_counts=counts)
    assert_allclose(np.exp(exact_logs.pairs), truth, atol=1e-5)
    assert_allclose(np.eye(4)[matching.sample(KEY, 4000)].mean(0), truth, atol=0.03)
    assert_allclose(
        np.eye(4)[Matching(logits, col_counts=counts, method="bethe").sample(KEY, 4000)].mean(0), truth, atol=0.04
    )


def test_both_losses_are_those_of_the_repeated_matrix(rng):
    costs, counts = rng.random((4, 3)), [2, 0, 2]
    wide = costs.repeat(counts, 1)
    assert_allclose(
        jaxperm.set_loss(costs, 0.3, col_counts=counts, method="bethe"),
        jaxperm.set_loss(wide, 0.3, method="bethe"),
        atol=1e-4,
    )
    expected = jaxperm.matching_loss(wide, [2, 0, 1, 3], method="bethe") - np.log(2 * 2)
    assert_allclose(jaxperm.matching_loss(costs, [2, 0, 0, 2], col_counts=counts, method="bethe"), expected, atol=1e-4)
    for wrong, cause in (([0, 0, 0, 2], "more often than col_counts"), ([0, 1, 2, 2], "col_counts or col_mask")):
        with pytest.raises(ValueError, match=cause):
            jaxperm.matching_loss(costs, wrong, col_counts=counts, method="bethe")


def test_one_row_too_many_for_its_columns_leaves_no_matching():
    """The beliefs would disagree by less than `tol`."""
    logits = np.zeros((2, 30_000, 2), np.float32)
    logits[0, :15_001, 1] = logits[1, :15_000, 1] = -np.inf
    values = jaxperm.log_permanent(logits, from_logits=True, col_counts=15_000)
    assert_allclose(values, [-np.inf, 30_000 * (np.log(15_000) + 14_999 * np.log1p(-1 / 15_000))], rtol=1e-5)


@pytest.mark.parametrize("is_listed", [False, True])
def test_very_long_columns_keep_their_sums(is_listed, rng):
    logits = np.float32(5 * rng.normal(size=(150_000, 2)))
    matrix = Sparse(logits.ravel(), *np.divmod(np.arange(logits.size), 2), logits.shape) if is_listed else logits
    solution = jaxperm.solve(matrix, from_logits=True, col_counts=75_000, max_iter=32)
    assert solution.converged
    assert_allclose(np.float64(solution.marginals).reshape(-1, 2).sum(0), 75_000, rtol=1e-5)


@pytest.mark.parametrize("counts", [[2, -1, 3], [1.5, 1.5, 1], [2, 2], [np.nan, 1, 1], [True] * 3, [2**30] * 3])
def test_concrete_counts_that_are_no_counts_are_named(counts):
    with pytest.raises((ValueError, TypeError), match="col_counts"):
        jaxperm.log_permanent(np.ones((4, 3)), col_counts=counts)


def test_traced_counts_that_are_no_counts_spoil_their_matrix_alone():
    value = functools.partial(jaxperm.log_permanent, np.ones((1, 2)))
    values = jax.vmap(lambda counts: value(col_counts=counts))(np.array([[2, 3], [-1, 3], [0.5, 1], [0, 0]]))
    assert_allclose(values, [np.log(5), np.nan, np.nan, 0], atol=1e-5)
    with pytest.raises(TypeError, match="col_counts must be concrete"):
        jax.jit(lambda counts: jaxperm.marginals(np.ones((1, 2)), method="exact", col_counts=counts))(np.ones(2))


@pytest.mark.parametrize("count", [10**6, 3 * 10**8])
@pytest.mark.parametrize("unmatched", [0.0, -2.5])
@pytest.mark.parametrize("fraction", [1.0, 0.8])
def test_with_ample_copies_the_rows_choose_apart(count, unmatched, fraction, rng):
    logits, other, direction = np.float32(3 * rng.normal(size=(3, 6, 3)))
    options = {"col_counts": [count] * 3, "unmatched_cols": unmatched, "fraction": fraction}
    own, p, q = (
        Matching(logits, method="bethe", **options),
        softmax(np.float64(logits), 1),
        softmax(np.float64(other), 1),
    )
    surplus = 6 * (1 - fraction) / 2  # a row's terms in c: −c for its pairs, and (1 + c) / 2 for the copy that it takes
    if not unmatched:
        assert_allclose(own.log_partition(), logsumexp(logits, 1).sum() + 6 * np.log(count) + surplus, atol=1e-3)
    assert_allclose(own.log_prob(np.zeros(6, int)), np.log(p[:, 0]).sum() - surplus, atol=1e-3)
    assert_allclose(own.entropy(), entr(p).sum() + 6 * np.log(count) + surplus, atol=1e-3)
    assert_allclose(own.kl_divergence(Matching(other, method="bethe", **options)), (p * np.log(p / q)).sum(), atol=1e-3)
    change = jax.jvp(lambda x: Matching(x, method="bethe", **options).marginals(), (logits,), (direction,))[1]
    assert_allclose(change, p * (direction - (p * direction).sum(1, keepdims=True)), atol=1e-4)


@pytest.mark.parametrize("count", [3, 10, 17, 40])
def test_the_ways_to_choose_copies_are_right_in_float64(count, x64):
    got = Matching(np.zeros((3, 2)), "exact", col_counts=[count] * 2).log_prob([0, 0, 1])
    assert_allclose(got, np.log(math.perm(count, 2) * count / math.perm(2 * count, 3)), atol=1e-12, rtol=0)


def test_counts_have_the_repeated_matrixs_derivatives_but_at_a_zero_between_blocks(rng):
    weights = np.float32(rng.uniform(size=(200, 4, 2)) * (rng.random((200, 4, 2)) > 0.2))
    counted = jax.grad(lambda w: jaxperm.log_permanent(w, col_counts=[2, 2], fraction=0.8).sum())(weights)
    repeated = jax.grad(lambda w: jaxperm.log_permanent(w.repeat(2, -1), fraction=0.8).sum())(weights)
    is_one_block = ((weights == 0).sum(1) < 2).all(-1)
    is_defined = (weights > 0) | is_one_block[:, None, None]
    assert (weights[is_defined] == 0).any() and np.isfinite(counted).all()
    assert_allclose(counted[is_defined], repeated[is_defined], 1e-2, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[2, 2, 2], [3, 3, 3], [1, 2, 1], [10**6, 1, 1]], ids=str)
@pytest.mark.parametrize("fraction", [None, 0.8])
def test_the_fast_path_with_counts_agrees_with_the_solver_on_every_family(counts, fraction, patch):
    """Also with a `tol` that is too loose to prove that a matching exists."""
    logits = reference.every_family(6, 6)[..., :3]

    def solve(tol):
        return jaxperm.solve(logits, from_logits=True, col_counts=counts, fraction=fraction, tol=tol)

    fast, loose = solve(1e-4), solve(1.0)
    patch(fast_path, "_has_few_copies", lambda graph: False)
    slow = solve(1e-4)
    kept = reference.ordinary(slow.log_permanent)
    assert_allclose(fast.log_permanent[kept], slow.log_permanent[kept], rtol=1e-6, atol=1e-3)
    if fraction is not None:  # else tied optima are not unique
        assert_allclose(fast.marginals[kept], slow.marginals[kept], atol=1e-3)
    assert (np.isinf(loose.log_permanent) == np.isinf(slow.log_permanent)).all()


@pytest.mark.slow
def test_the_fast_path_does_not_wait_for_a_residual_below_rounding(patch, rng):
    """Only such a residual proves that a matrix with millions of rows has a matching."""
    patch(stopping, "conclusive_residual", lambda shape: 1e-12)
    solution = jaxperm.solve(rng.normal(size=(500, 4)), from_logits=True, col_counts=125, max_iter=200)
    assert solution.converged and solution.iterations < 100
