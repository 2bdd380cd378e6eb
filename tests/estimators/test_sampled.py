"""`log_permanent_sampled`: its value, standard error and derivatives."""

import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.special import logsumexp

import jaxperm
from benchmarks import known
from benchmarks.families import draw
from jaxperm._estimators.smc import proposal
from jaxperm._estimators.smc.free_choices import all_free
from jaxperm._estimators.smc.particle_filter import systematic_parents
from jaxperm._runtime.settings import with_default_settings
from tests import reference

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
sampled = functools.partial(jaxperm.log_permanent_sampled, from_logits=True)
exact = functools.partial(jaxperm.log_permanent_exact, from_logits=True)


def with_gradient(logits, num_samples, **options):
    def total(x):
        result = sampled(KEY, x, num_samples, **options)
        return result.log_permanent.sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(logits)
    return jax.tree.map(np.asarray, result), np.asarray(gradient)


def hard_blocks(family, count, size, rng):
    """A shuffled block-diagonal matrix, with its log-permanent and marginals."""
    blocks = draw(family, count, size)
    is_inside = block_diag(*np.ones_like(blocks)) > 0
    shuffle = np.ix_(rng.permutation(count * size), rng.permutation(count * size))
    logits = np.where(is_inside, block_diag(*blocks), -np.inf)[shuffle]
    return logits, reference.log_permanent(blocks).sum(), block_diag(*reference.marginals(blocks))[shuffle]


@pytest.mark.parametrize("family", ["normal", "planted", "normal x10", "clouds 0.1"])
def test_two_standard_errors_cover_the_truth(family):
    logits = np.repeat(draw(family, 20, 7), 15, axis=0)
    result = sampled(KEY, logits, 700)
    assert np.mean(np.abs(result.log_permanent - reference.log_permanent(logits)) <= 2 * result.standard_error) >= 0.9
    assert ((result.effective_samples > 50) & (result.effective_samples <= 700)).all()


FORMS = {
    "tall": {"col_mask": np.arange(12) < 7},
    "unmatched": {"unmatched_rows": 1.0, "unmatched_cols": 0.5},
    "counts and unmatched": {"col_counts": np.arange(12) % 2, "unmatched_rows": -1.0, "unmatched_cols": 0.5},
}


@pytest.mark.parametrize("form", FORMS)
def test_four_particles_are_unbiased_in_the_permanent_and_its_derivative(form, rng):
    """Nine rows are three steps, so the particles are resampled twice."""
    logits = np.float32(2 * rng.normal(size=(9, 12)))
    truth, marginals = jax.value_and_grad(functools.partial(exact, **FORMS[form]))(logits)
    result, gradient = with_gradient(np.broadcast_to(logits, (8000, 9, 12)), 4, **FORMS[form])
    ratios = np.exp(result.log_permanent - truth)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(8000) < 0.06
    assert_allclose((ratios[:, None, None] * gradient).mean(0), marginals, atol=0.04)


def test_every_family_with_its_gradient():
    logits = reference.every_family(20, 7)
    truth = reference.log_permanent(logits)
    exists = truth > -np.inf
    result, gradient = with_gradient(logits, 4096)
    assert_array_equal(result.log_permanent > -np.inf, exists)
    assert (np.abs(result.log_permanent[exists] - truth[exists]) < 6 * result.standard_error[exists] + 2e-3).all()
    assert_allclose(gradient[exists], reference.marginals(logits[exists]), atol=0.06)
    assert_allclose(gradient[exists].sum(-1), 1, atol=1e-4)
    assert not gradient[~exists].any() and not result.effective_samples[~exists].any()


@pytest.mark.parametrize("family", ["normal x3", "planted", "ties"])
def test_two_hundred_rows_beside_biased_lines_and_padding(family, rng):
    """Independent draws, without resampling, are several nats low on these."""
    logits, truth, marginals = hard_blocks(family, 25, 8, rng)
    bias = np.float32(30 * rng.normal(size=(200, 1)))
    padded = np.pad(logits + bias, (0, 8), constant_values=np.nan)
    result, gradient = with_gradient(padded, 2048, row_mask=np.arange(208) < 200, col_mask=np.arange(208) < 200)
    assert abs(result.log_permanent - truth - bias.sum()) < 4 * result.standard_error < 1
    assert np.abs(gradient[:200, :200] - marginals).sum() / 400 < 0.1
    assert not gradient[200:].any() and not gradient[:, 200:].any()


def test_rows_beyond_the_window_of_the_look_ahead_leave_it_unbiased(patch):
    patch(proposal, "_WINDOW", 8)
    logits, truth = known.borchardt(40)
    result = sampled(KEY, logits)
    assert abs(result.log_permanent - truth) < 4 * result.standard_error < 0.1


def test_the_gradient_reaches_weights_and_unmatched_lines(rng):
    arguments = np.float32(rng.uniform(0.2, 1, (6, 4))), np.float32(0.5), np.float32(rng.uniform(0.5, 2, 4))

    def gradients(value):
        return jax.jit(jax.grad(lambda w, r, c: value(w, unmatched_rows=r, unmatched_cols=c), (0, 1, 2)))(*arguments)

    got = gradients(lambda w, **rest: jaxperm.log_permanent_sampled(KEY, w, 2**15, **rest).log_permanent)
    for own, expected, argument in zip(got, gradients(jaxperm.log_permanent_exact), arguments, strict=True):
        assert_allclose(own * argument, expected * argument, atol=0.03)


def test_a_conditional_likelihood_through_counts(rng):
    """With 70 cases among 200 people, the permanent is an elementary symmetric polynomial."""
    scores = rng.normal(size=200)
    polynomial = functools.reduce(np.convolve, np.stack([np.ones(200), np.exp(scores)], 1))
    truth = math.log(polynomial[70]) + math.lgamma(71) + math.lgamma(131)
    result, gradient = with_gradient(np.stack([0 * scores, scores], 1), 1024, col_counts=np.array([130, 70]))
    assert abs(result.log_permanent - truth) < 4 * result.standard_error < 0.2
    assert_allclose(gradient.sum(0), [130, 70], rtol=1e-4)


def test_an_odd_matrix_harms_only_itself():
    logits = draw("normal", 3, 7)
    logits[0, 0, 0] = np.nan
    logits[1, :2, 1:] = -np.inf
    result, gradient = with_gradient(logits, 4096)
    assert np.isnan(result.log_permanent[0]) and np.isnan(result.standard_error[0]) and np.isnan(gradient[0]).any()
    assert result.log_permanent[1] == -np.inf and not gradient[1].any()
    assert_allclose(gradient[2], reference.marginals(logits[2]), atol=0.04)
    with pytest.raises(ValueError, match="is nan"):
        sampled(KEY, logits)


def test_training_inside_scan_and_vmap_reaches_the_true_maximum():
    """The scale of the logits at which the expected score is the observed one."""
    scores = draw("clouds 0.3", 1, 7)[0]
    observed = (reference.marginals(2 * scores) * scores).sum()

    def loss(scale, key):
        values = jax.vmap(lambda key: sampled(key, scale * scores, 256).log_permanent)(jax.random.split(key, 4))
        return values.mean() - scale * np.float32(observed)

    def step(scale, key):
        return scale - 0.5 * jax.grad(loss)(scale, key), scale

    _, scales = jax.lax.scan(step, jnp.float32(1), jax.random.split(KEY, 200))
    assert_allclose(scales[100:].mean(), 2, rtol=0.03)


def test_it_warns_of_few_effective_samples_and_not_of_a_training_step():
    logits = draw("normal x3", 4, 50)
    with pytest.warns(jaxperm.ConvergenceWarning, match=r"4 of 4 matrices.*Raise num_samples\.$"):
        sampled(KEY, logits, 4)
    with warnings.catch_warnings(action="error"):
        sampled(KEY, logits, 256)


def test_memory_does_not_grow_with_the_samples():
    programs = (jax.jit(functools.partial(sampled, num_samples=k)).lower(KEY, np.ones((7, 7))) for k in (2**13, 2**26))
    assert len({program.compile().memory_analysis().temp_size_in_bytes for program in programs}) == 1


def test_empty_input():
    assert abs(sampled(KEY, np.ones((0, 0))).log_permanent) < 1e-5
    assert_allclose(sampled(KEY, np.ones((3, 0)), unmatched_rows=2.0).log_permanent, 6, atol=1e-5)
    assert sampled(KEY, np.ones((0, 3, 3))).log_permanent.shape == (0,)


def test_it_refuses_what_it_cannot_do():
    ones = np.ones((3, 3))
    with pytest.raises(TypeError, match="key"):
        sampled(ones, KEY)
    with pytest.raises(ValueError, match="num_samples"):
        sampled(KEY, ones, 0)
    with pytest.raises(ValueError, match="with col_counts needs a dense array"):
        sampled(KEY, jaxperm.Sparse([1.0], [0], [0], (10**5, 10**4)), col_counts=2)


ONES_180 = math.lgamma(201) - math.lgamma(21)
LARGE_FORMS = {
    "masked columns": ((200, 200), {"col_mask": np.arange(200) < 180}, ONES_180),
    "masked rows": ((200, 200), {"row_mask": np.arange(200) < 180}, ONES_180),
    "tall": ((200, 180), {}, ONES_180),
    "wide": ((180, 200), {}, ONES_180),
    "few copies": ((200, 3), {"col_counts": [60, 100, 20]}, ONES_180),
    "spare copies": ((180, 3), {"col_counts": [60, 100, 40]}, ONES_180),
    "unmatched rows": ((200, 180), {"unmatched_rows": -1.0}, ONES_180 - 20),
    "both unmatched": (
        (200, 200),
        {"unmatched_rows": 1.0, "unmatched_cols": 2.0},
        logsumexp([math.log(math.comb(200, k) * math.perm(200, k)) + 3 * (200 - k) for k in range(201)]),
    ),
}


@pytest.mark.parametrize("form", LARGE_FORMS)
def test_every_form_of_a_large_matrix_of_ones(form):
    shape, options, truth = LARGE_FORMS[form]
    result = sampled(KEY, np.zeros(shape), **options)
    assert abs(result.log_permanent - truth) < 4 * result.standard_error + 2e-3 < 0.5


@pytest.mark.parametrize("shape, options", [((20_000, 5), {"col_counts": 4000}), ((20, 100_000), {})])
def test_a_thin_matrix_needs_little_memory(shape, options):
    step = jax.jit(jax.grad(lambda x: sampled(KEY, x, **options).log_permanent))
    assert step.lower(np.zeros(shape, np.float32)).compile().memory_analysis().temp_size_in_bytes < 2**29


def test_chains_give_the_gradient_where_the_filter_starves():
    """One effective particle would be a single matching, and off by about 1 in most rows."""
    logits, truth = known.honeycomb(9)
    result, gradient = with_gradient(np.broadcast_to(logits, (8, *logits.shape)), 192)
    assert (result.effective_samples < 10).all()
    assert np.abs(gradient - truth).sum(-1).mean() < 0.25 and np.abs(gradient.mean(0) - truth).max() < 0.12
    assert_allclose([gradient.sum(1), gradient.sum(2)], 1, atol=1e-4)


def test_a_sparse_matrix_of_small_blocks_is_summed_exactly(rng):
    """As a dense array it would take 1.6 GB."""
    blocks, place = draw("normal x3", 5000, 4), rng.permutation(20_000).reshape(5000, 4)
    rows, cols = (np.broadcast_to(x, blocks.shape).ravel() for x in (place[:, :, None], place[::-1, None]))
    step = jax.value_and_grad(lambda x: sampled(KEY, jaxperm.Sparse(x, rows, cols, (20_000, 20_000)), 128)[0])
    value, gradient = jax.jit(step)(blocks.ravel())
    assert_allclose(value, reference.log_permanent(blocks).sum(), rtol=1e-5)
    assert_allclose(gradient, reference.marginals(blocks).ravel(), atol=1e-3)


@pytest.mark.parametrize("form", ["dense", "sparse", "counts"])
def test_the_second_derivative_is_the_covariance(form, rng):
    """In a scale of the pairs, and in the logits of leaving rows and columns unmatched."""
    logits = np.float32(rng.normal(size=(6, 5)))
    options = {"col_counts": np.array([2, 1, 3, 0, 1])} if form == "counts" else {}

    def estimated(x, **lines):
        if form == "sparse":  # in a corner of a matrix whose other lines are masked
            x = jaxperm.Sparse(x.ravel(), *np.divmod(np.arange(30), 5), (99, 99))
            lines |= {"row_mask": np.arange(99) < 6, "col_mask": np.arange(99) < 5}
        return sampled(KEY, x, **lines).log_permanent

    def hessian(value):
        function = jax.hessian(lambda p: value(p[0] * logits, unmatched_rows=p[1], unmatched_cols=p[2], **options))
        return jax.jit(function)(jnp.array([1.0, 0.5, -0.5]))

    assert_allclose(hessian(estimated), hessian(exact), 0.1, 0.1)


@pytest.mark.parametrize("counts", [None, np.ones(39, np.int32)], ids=["bits", "counts"])
def test_a_choice_follows_the_odds_and_is_never_a_taken_one(counts):
    @with_default_settings
    def choose(odds, uniforms):
        free = all_free(39, counts).of(jnp.zeros(4, jnp.int32)).without(jnp.full(4, 20), jnp.ones(4, bool))
        return free.choose(jnp.pad(odds, (0, free.size - 40)), uniforms)

    odds = jnp.zeros(40).at[jnp.array([1, 20, 35])].set(jnp.array([1.0, 9, 3]))
    chosen, total = choose(odds, jnp.array([[1e-9, 0.24, 0.26, 1], [1e-9, 1, 1e-9, 1]]))
    assert chosen.tolist() == [1, 1, 35, 35] and (total == 4).all()


@pytest.mark.parametrize("offset", [0, 0.3, 0.999])
def test_systematic_resampling_rounds_each_share_of_children(offset, rng):
    probabilities = rng.dirichlet(np.full(50, 0.3))
    parents = with_default_settings(systematic_parents)(jnp.asarray(probabilities), jnp.float32(offset))
    assert (np.abs(np.bincount(parents, minlength=50) - 50 * probabilities) < 1 + 1e-4).all()
