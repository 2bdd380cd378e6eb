"""Padding, large constants, large counts and higher derivatives: where a sum would cancel or leave the range."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.special import entr, logsumexp, softmax

import jaxperm
from jaxperm import Matching, Sparse
from tests import reference

pytestmark = pytest.mark.slow

SOFT = {"from_logits": True, "fraction": 0.8}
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
    assert_allclose(*(jaxperm.matching_loss(x, assignment) for x in (moved, plain)), atol=1e-3)


def test_a_value_beyond_the_range_stays_at_its_end():
    logits = np.full((3, 3), LEAST)
    assert jaxperm.log_permanent(logits, from_logits=True) == LEAST
    assert jaxperm.log_permanent_exact(logits, from_logits=True) == LEAST


@pytest.mark.parametrize(
    "call",
    [
        lambda x: jaxperm.marginals(x, **SOFT),
        lambda x: jaxperm.solve(np.exp(x)[None]),
        lambda x: jaxperm.set_loss(-x, unmatched_rows=1.0),
        lambda x: Matching(Sparse([0.0, 0.0], [0, 0], [0, 1], (2, 2))),
    ],
)
def test_a_line_without_a_pair_warns_and_names_the_masks(call):
    with pytest.warns(UserWarning, match=r"(row|column) [12].* forbidden.*row_mask and col_mask"):
        call(np.pad(np.zeros((2, 2)), (0, 1), constant_values=-np.inf))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_line_that_may_stay_out_does_not_warn():
    padded, mask = np.pad(np.zeros((2, 2)), (0, 1), constant_values=-np.inf), np.arange(3) < 2
    for options in (
        {"row_mask": mask, "col_mask": mask},
        {"unmatched_rows": 0, "unmatched_cols": 0},
        {"row_mask": mask},
    ):
        assert Matching(padded, **options).batch_shape == ()


@pytest.mark.parametrize(
    "options, cure",
    [
        ({"unmatched_rows": 0.5}, "6 columns must be matched, to only 4 rows.*unmatched_cols"),
        ({"unmatched_rows": 0.5, "unmatched_cols": np.inf}, "unmatched_cols"),
        ({"unmatched_rows": 0.5, "col_mask": np.arange(6) < [[4], [5]]}, r"index \[1\]: 5 columns"),
        ({"unmatched_rows": 0.5, "col_counts": [3, 2, 0, 0, 0, 0]}, "5 columns"),
        ({"unmatched_cols": 0.5, "col_mask": np.arange(6) < 3}, "4 rows must be matched.*unmatched_rows"),
    ],
)
def test_too_few_partners_warn_even_under_jit(options, cure):
    with pytest.warns(UserWarning, match=f"no matching exists.*{cure}"):
        jax.eval_shape(lambda costs: jaxperm.set_loss(costs, **options), np.ones((4, 6)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_traced_mask_warns_only_if_no_value_of_it_could_help():
    def loss(name, mask):
        return jaxperm.set_loss(np.ones((4, 6)), unmatched_rows=0.5, **{name: mask})

    assert jax.eval_shape(functools.partial(loss, "col_mask"), np.ones(6, bool)).shape == ()
    with pytest.warns(UserWarning, match="unmatched_cols"):
        assert jax.jit(functools.partial(loss, "row_mask"))(np.ones(4, bool)) == np.inf


def test_a_stall_at_fraction_0_suggests_another_method(rng):
    with pytest.warns(jaxperm.ConvergenceWarning, match='fraction=0.8, or method="exact"'):
        jaxperm.marginals(10 * rng.normal(size=(4, 4)), from_logits=True, fraction=0.0, max_iter=8)


@pytest.mark.parametrize("count", [10**6, 3 * 10**8])
@pytest.mark.parametrize("unmatched", [0.0, -2.5])
@pytest.mark.parametrize("fraction", [1.0, 0.8])
def test_with_ample_copies_the_rows_choose_apart(count, unmatched, fraction, rng):
    logits, other, direction = np.float32(3 * rng.normal(size=(3, 6, 3)))
    options = {"col_counts": [count] * 3, "unmatched_cols": unmatched, "fraction": fraction}
    own, p, q = Matching(logits, **options), softmax(np.float64(logits), 1), softmax(np.float64(other), 1)
    surplus = 6 * (1 - fraction) / 2  # a row's terms in c: −c for its pairs, and (1 + c) / 2 for the copy that it takes
    if not unmatched:
        assert_allclose(own.log_partition(), logsumexp(logits, 1).sum() + 6 * np.log(count) + surplus, atol=1e-3)
    assert_allclose(own.log_prob(np.zeros(6, int)), np.log(p[:, 0]).sum() - surplus, atol=1e-3)
    assert_allclose(own.entropy(), entr(p).sum() + 6 * np.log(count) + surplus, atol=1e-3)
    assert_allclose(own.kl_divergence(Matching(other, **options)), (p * np.log(p / q)).sum(), atol=1e-3)
    change = jax.jvp(lambda x: Matching(x, **options).marginals(), (logits,), (direction,))[1]
    assert_allclose(change, p * (direction - (p * direction).sum(1, keepdims=True)), atol=1e-4)


@pytest.mark.parametrize("count", [3, 10, 17, 40])
def test_the_ways_to_choose_copies_are_right_in_float64(count, x64):
    got = Matching(np.zeros((3, 2)), "exact", col_counts=[count] * 2).log_prob([0, 0, 1])
    assert_allclose(got, np.log(math.perm(count, 2) * count / math.perm(2 * count, 3)), atol=1e-12, rtol=0)


def test_the_divergence_from_a_wider_mask_is_the_log_of_its_extra_weight(rng):
    logits, options = rng.normal(size=(4, 3)), {"col_counts": [2, 2, 2], "unmatched_cols": [0.3, -1.0, 0.5]}
    narrow, wide = (
        Matching(logits, "exact", col_mask=[True, True, False], **options),
        Matching(logits, "exact", **options),
    )
    expected = wide.log_partition() - narrow.log_partition() - 2 * 0.5  # both copies of the last column stay unmatched
    assert_allclose([narrow.kl_divergence(wide), jax.jit(Matching.kl_divergence)(narrow, wide)], expected, atol=1e-4)
    assert wide.kl_divergence(narrow) == np.inf


def test_counts_have_the_repeated_matrixs_derivatives_but_at_a_zero_between_blocks(rng):
    weights = np.float32(rng.uniform(size=(200, 4, 2)) * (rng.random((200, 4, 2)) > 0.2))
    counted = jax.grad(lambda w: jaxperm.log_permanent(w, col_counts=[2, 2], fraction=0.8).sum())(weights)
    repeated = jax.grad(lambda w: jaxperm.log_permanent(w.repeat(2, -1), fraction=0.8).sum())(weights)
    is_one_block = ((weights == 0).sum(1) < 2).all(-1)
    is_defined = (weights > 0) | is_one_block[:, None, None]
    assert (weights[is_defined] == 0).any() and np.isfinite(counted).all()
    assert_allclose(counted[is_defined], repeated[is_defined], 1e-2, 1e-3)


@pytest.mark.parametrize("shape, options", [((4, 3), {}), ((3, 4), {"col_counts": [2, 1, 0, 1]})])
def test_second_derivatives_of_log_marginals_match_differences(shape, options, rng):
    x, direction = np.float32(rng.normal(size=(2, *shape)))
    gradient = jax.grad(lambda x: jaxperm.log_marginals(x, **SOFT, tol=1e-6, **options).pairs[0, 0])
    both = jax.jit(lambda x: jax.jvp(gradient, (x,), (direction,)))
    assert_allclose(both(x)[1], reference.slope(lambda x: both(x)[0], x, direction, 0.02), atol=2e-3)


def test_a_second_derivative_passes_through_vmap_of_a_scan(rng):
    def outer(mapped):
        def total(x):
            return jax.vmap(lambda task: mapped(functools.partial(jaxperm.log_permanent, **SOFT), task))(x).sum()

        return jax.jit(jax.grad(lambda x: (jax.grad(total)(x) ** 2).sum()))(logits)

    logits = np.float32(rng.normal(size=(2, 3, 4, 4)))
    assert_allclose(outer(jax.lax.map), outer(lambda f, x: f(x)), atol=1e-4)


def test_a_derivative_that_estimate_lacks_raises():
    def run(x):
        return jaxperm.estimate(jax.random.key(0), Sparse(x, np.arange(24), np.arange(24), (24, 24)), 8)

    with pytest.raises(TypeError, match="first derivative of log_permanent and no other"):
        jax.hessian(lambda x: run(x).log_permanent)(jnp.ones(24))
    with pytest.raises(Exception, match="first derivative of log_permanent and no other"):
        jax.grad(lambda x: run(x).marginals[0])(jnp.ones(24)).block_until_ready()


def test_estimate_exports_with_its_gradient_and_gives_nan_for_the_one_that_it_lacks():
    run = jax.jit(lambda x: jaxperm.estimate(jax.random.key(0), Sparse(x, np.arange(24), np.arange(24), (24, 24)), 8))
    restored = jax.export.deserialize(jax.export.export(run)(jnp.ones(24)).serialize(vjp_order=1))
    assert_allclose(jax.grad(lambda x: restored.call(x).log_permanent)(jnp.full(24, 2.0)), 0.5, rtol=1e-5)
    assert np.isnan(jax.grad(lambda x: restored.call(x).marginals[0])(jnp.ones(24))).all()


def test_the_best_one_needs_no_jit():
    with jax.disable_jit():
        assert Matching(np.float32([[0, 2], [1, 0]])).top_k(1).assignments.tolist() == [[1, 0]]


@pytest.mark.parametrize("counts", [[40] * 5, [70, 10, 0, 50, 99], [9, 30, 20, 1, 40]])
def test_the_mode_of_many_equal_rows_is_the_heaviest(counts, rng):
    logits = np.float32(rng.normal(size=(8, 6, 5)).round(1))[:, rng.integers(0, 6, 200)]
    for x, mode in zip(logits, np.asarray(Matching(logits, col_counts=counts).mode()), strict=True):
        repeated = x.repeat(counts, 1)
        assert (np.bincount(mode[mode >= 0], minlength=5) <= counts).all()
        best = repeated[linear_sum_assignment(-repeated)].sum()
        assert_allclose(x[mode >= 0, mode[mode >= 0]].sum(), best, atol=1e-3)


def test_one_export_takes_any_batch_size(rng):
    step = jax.jit(jax.grad(lambda x: (jaxperm.marginals(x, **SOFT, col_counts=[2, 1, 1]) ** 2).sum()))
    exported = jax.export.export(step)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4, 3"), np.float32))
    logits = np.float32(3 * rng.normal(size=(300, 4, 3)))
    for count in (1, 300):
        assert_allclose(exported.call(logits[:count]), step(logits)[:count], atol=1e-3)
    with pytest.raises(ValueError, match="symbolic size"):
        jax.export.export(step)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("2, n, 3"), np.float32))
