"""Input as people bring it, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm

CYCLE = np.array([[1, 1, 1, 0], [0, 1, 1, 1], [1, 0, 1, 1], [1, 1, 0, 1]])
CYCLE_VALUE = 4 * (2 * np.log(2) - np.log(3))
FORMS = {
    "int": CYCLE,
    "bool": CYCLE > 0,
    "uint8": CYCLE.astype(np.uint8),
    "list": CYCLE.tolist(),
    "rows": [jnp.asarray(row) for row in CYCLE],
    "frame": pd.DataFrame(CYCLE).astype({0: bool, 1: float, 2: "Int64"}),
    "coo": scipy.sparse.coo_matrix(CYCLE),
    "csr": scipy.sparse.csr_array(CYCLE),
    "big-endian": CYCLE.astype(">f4"),
    "float16": CYCLE.astype(np.float16),
    "bfloat16": jnp.asarray(CYCLE, jnp.bfloat16),
}
TAKE_WEIGHTS = [
    jaxperm.solve,
    jaxperm.log_permanent,
    jaxperm.marginals,
    jaxperm.log_permanent_exact,
    jaxperm.log_permanent_bounds,
    jaxperm.log_permanent_corrected,
    lambda weights, **options: jaxperm.log_permanent_sampled(jax.random.key(0), weights, **options),
]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_value_in_float32(form):
    value = jaxperm.log_permanent(FORMS[form])
    assert value.dtype == np.float32
    assert_allclose(value, CYCLE_VALUE, atol=1e-5)


def test_the_dtype_follows_the_input_under_x64(x64):
    assert jaxperm.log_permanent(CYCLE).dtype == np.float64
    assert jaxperm.log_permanent(CYCLE.astype(np.float32), unmatched_rows=np.ones(4)).dtype == np.float32


@pytest.mark.parametrize("scale", [1e-60, 1e-40, 1e200, 10**30])
def test_host_weights_beyond_float32(scale):
    weights = [[scale * int(entry) for entry in row] for row in CYCLE]
    assert_allclose(jaxperm.log_permanent(weights), CYCLE_VALUE + 4 * np.log(float(scale)), rtol=1e-6)
    assert_allclose(jaxperm.log_permanent_exact(weights), np.log(9) + 4 * np.log(float(scale)), rtol=1e-6)


def test_unmatched_weights_beyond_float32():
    assert_allclose(jaxperm.log_permanent(jnp.ones((2, 1)), unmatched_rows=1e-60), np.log(2e-60), rtol=1e-6)


@pytest.mark.parametrize("function", TAKE_WEIGHTS)
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("entry, advice", [(-1.0, "from_logits=True"), (np.nan, "finite"), (np.inf, "finite")])
def test_a_concrete_bad_entry_is_named(function, convert, entry, advice):
    weights = np.ones((2, 3, 3))
    weights[1, 0, 2] = weights[1, 2, 2] = entry
    with pytest.raises(ValueError, match=rf"weights\[1, 0, 2\] is {entry}.*{advice}"):
        function(convert(weights))


def test_a_constant_is_checked_under_jit_too():
    weights = -jnp.ones((2, 2))
    with pytest.raises(ValueError, match="non-negative"):
        jax.jit(lambda: jaxperm.log_permanent(weights))()


@pytest.mark.parametrize(
    "weights, options, error, message",
    [
        (np.ones(3), {}, ValueError, r"\(\.\.\., n, m\)"),
        ([[1, 2], [3]], {}, ValueError, "rectangular array"),
        (None, {}, TypeError, "None"),
        ([["a"]], {}, TypeError, "numbers"),
        (CYCLE + 0j, {}, TypeError, "real"),
        (np.ma.masked_equal(CYCLE, 0), {}, TypeError, "filled"),
        ([[1e200]], {"from_logits": True}, ValueError, "range of float32"),
        ([[np.inf]], {"from_logits": True}, ValueError, "finite or -inf"),
        (CYCLE, {"from_logits": "yes"}, TypeError, "from_logits"),
        (CYCLE, {"row_mask": [True] * 3}, ValueError, "row_mask"),
        (CYCLE, {"col_mask": [0, 1, 2, 3]}, TypeError, "boolean"),
        (np.ones((2, 4, 4)), {"row_mask": np.ones((3, 4), bool)}, ValueError, "broadcast"),
        (CYCLE, {"unmatched_rows": np.ones(3)}, ValueError, "unmatched_rows"),
        (CYCLE, {"unmatched_cols": -1.0}, ValueError, "unmatched_cols is -1"),
        (CYCLE, {"tol": -1}, ValueError, "tol"),
        (CYCLE, {"tol": np.nan}, ValueError, "tol"),
        (CYCLE, {"tol": [1e-3, 1e-4]}, ValueError, "tol"),
        (CYCLE, {"max_iter": 0}, ValueError, "max_iter"),
        (CYCLE, {"max_iter": 2.5}, TypeError, "max_iter"),
        (CYCLE, {"damping": 1.0}, ValueError, "damping"),
        (CYCLE, {"init": np.zeros((3, 3))}, ValueError, "init"),
        (CYCLE, {"init": jaxperm.Solution(*[0] * 6)}, TypeError, "solution.messages"),
    ],
)
def test_a_bad_argument_is_named(weights, options, error, message):
    with pytest.raises(error, match=message):
        jaxperm.solve(weights, **options)


@pytest.mark.parametrize("n", [5, 110])
@pytest.mark.parametrize("from_logits", [False, True])
def test_a_traced_bad_matrix_spoils_nothing_else(from_logits, n, rng):
    @jax.jit
    def run(x):
        def total(x):
            solution = jaxperm.solve(x, from_logits=from_logits)
            return solution.log_permanent.sum(), solution

        return jax.grad(total, has_aux=True)(x)

    clean = rng.uniform(size=(7, n, n)).astype(np.float32)
    dirty = clean.copy()
    dirty[1:4, 2, 3] = [np.nan, np.inf, np.nan if from_logits else -1e-9]
    (gradient, solution), (clean_gradient, clean_solution) = run(dirty), run(clean)
    good = np.array([0, 4, 5, 6])
    assert np.isnan(solution.log_permanent[1:4]).all() and not solution.converged[1:4].any()
    assert np.isnan(gradient[1:4]).all() and solution.iterations.max() < 40
    assert_array_equal(solution.log_permanent[good], clean_solution.log_permanent[good])
    assert_array_equal(gradient[good], clean_gradient[good])


@pytest.mark.parametrize("function", TAKE_WEIGHTS[3:])
def test_estimators_give_nan_for_a_traced_bad_matrix_alone(function):
    values = jax.tree.leaves(jax.jit(function)(np.stack([CYCLE, CYCLE - 0.5])))[0]
    assert np.isfinite(values[0]) and np.isnan(values[1])


def test_a_traced_bad_unmatched_weight_gives_nan():
    values = jax.jit(lambda r: jaxperm.log_permanent(CYCLE, unmatched_rows=r, unmatched_cols=1.0))(
        jnp.array([[1], [-0.1]])
    )
    assert np.isfinite(values[0]) and np.isnan(values[1])


ONES = np.ones((2, 2), np.float32)
# Each is a function of one number, which is invalid there.
INVALID = {
    "from_logits=True": (lambda x: jaxperm.log_permanent(x * ONES), -1.0),
    "a weight must be finite": (lambda x: jaxperm.marginals(x * ONES).sum(), np.nan),
    "a logit must be finite": (lambda x: jaxperm.matching_loss(x * ONES, [0, 1]), np.inf),
    "a cost must be finite": (lambda x: jaxperm.set_loss(x * ONES, 1.0), -np.inf),
    "unmatched_rows is -1": (lambda x: jaxperm.log_permanent_exact(ONES, unmatched_rows=x), -1.0),
    "temperature is -1": (lambda x: jaxperm.set_loss(ONES, x), -1.0),
    "fraction is 2": (lambda x: jaxperm.log_permanent(ONES, fraction=x), 2.0),
    "sigma is 0": (lambda x: jaxperm.log_kernel(ONES, ONES, x), 0.0),
    "a coordinate must be finite": (lambda x: jaxperm.log_kernel(x * ONES, ONES), np.nan),
    "listed twice": (lambda x: jaxperm.log_permanent(jaxperm.Sparse(x * ONES[0], [0, 0], [0, 0], (1, 1))), 1.0),
    "out of range": (lambda x: jaxperm.log_permanent(jaxperm.Sparse(x * ONES[0], [0, 1], [0, 0], (1, 1))), 1.0),
}


@pytest.mark.parametrize("message", INVALID)
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian])
def test_a_derivative_outside_jit_raises_as_the_plain_call_does(message, transform):
    function, value = INVALID[message]
    with pytest.raises(ValueError, match=message):
        transform(function)(jnp.float32(value))


OF_A_NUMBER = {
    "unmatched weight": lambda t: jaxperm.log_permanent(CYCLE, unmatched_rows=t, unmatched_cols=t),
    "unmatched logit": lambda t: jaxperm.log_permanent(CYCLE, from_logits=True, unmatched_rows=t, unmatched_cols=t),
    "unmatched cost": lambda t: jaxperm.set_loss(CYCLE, 1.0, unmatched_rows=t, unmatched_cols=t),
    "fraction": lambda t: jaxperm.log_permanent(CYCLE, fraction=t),
    "temperature": lambda t: jaxperm.set_loss(CYCLE, t),
    "a layer's temperature": lambda t: jaxperm.soft_assignment(CYCLE, t)[0, 0],
    "sigma": lambda t: jaxperm.log_kernel(CYCLE, CYCLE, t),
    "a kernel's unmatched": lambda t: jaxperm.log_kernel(CYCLE, CYCLE, unmatched=t),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_A_NUMBER)
def test_a_derivative_outside_jit_can_be_taken_at_a_python_float(name):
    slope = jax.grad(OF_A_NUMBER[name])
    assert_allclose(slope(0.5), slope(jnp.float32(0.5)), rtol=1e-4, equal_nan=False)
