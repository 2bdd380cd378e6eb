"""The time of a first call follows the number of kernels that XLA compiles, which is the same in every run.

`XLA_FLAGS= pytest -m kernels` runs these tests. Their bounds are for jax 0.10.2, which `.ci/run` installs for them.
Lower a bound when its call has shrunk.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxperm

pytestmark = pytest.mark.kernels

KEY = jax.random.key(0)
LOGITS = {"from_logits": True}
SLACK = {"unmatched_rows": 0.0, "unmatched_cols": 0.0}
BAND = np.nonzero(np.tri(100, k=2) - np.tri(100, k=-3))

# Each call has the shape of its input, and the most kernels that it may take with its gradient.
CALLS = {
    "log_permanent": (lambda x: jaxperm.log_permanent(x, **LOGITS), (500, 16, 16), 270),
    "marginals": (lambda x: jaxperm.marginals(x, **LOGITS), (500, 16, 16), 365),
    "log_marginals": (lambda x: jaxperm.log_marginals(x, **LOGITS, **SLACK).pairs, (500, 16, 16), 600),
    "small log_marginals": (lambda x: jaxperm.log_marginals(x, **LOGITS, **SLACK).pairs, (32, 7, 8), 300),
    "set_loss": (lambda x: jaxperm.set_loss(x, 0.1, unmatched_rows=0.0), (32, 50, 10), 355),
    "fixed sweeps": (lambda x: jaxperm.set_loss(x, 0.1, num_sweeps=16), (200, 24, 24), 80),
    "small matching_loss": (lambda x: jaxperm.matching_loss(x, np.arange(8)), (32, 8, 8), 160),
    "sparse": (lambda x: jaxperm.log_permanent(jaxperm.Sparse(x, *BAND, (100, 100)), **LOGITS, **SLACK), (494,), 375),
    "exact": (lambda x: jaxperm.log_permanent_exact(x, **LOGITS), (8, 12, 12), 110),
    "sampled": (lambda x: jaxperm.log_permanent_sampled(KEY, x, 256, **LOGITS).log_permanent, (64, 64), 480),
    "estimate": (lambda x: jaxperm.estimate(KEY, x, **LOGITS).log_permanent, (64, 64), 900),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_keeps_within_its_kernels(name):
    assert jax.__version__ == "0.10.2"
    call, shape, most = CALLS[name]
    step = jax.jit(jax.value_and_grad(lambda x: jnp.square(call(x)).sum()))
    kernels = step.lower(jax.ShapeDtypeStruct(shape, jnp.float32)).compile().as_text().count(" fusion(")
    assert 0 < kernels <= most
