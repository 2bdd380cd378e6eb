"""Programs and pytrees under `jax.export`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm import Sparse

pytestmark = pytest.mark.slow

SOFT = {"from_logits": True, "fraction": 0.8}


def test_one_export_takes_any_batch_size(rng):
    step = jax.jit(jax.grad(lambda x: (jaxperm.marginals(x, **SOFT, col_counts=[2, 1, 1]) ** 2).sum()))
    exported = jax.export.export(step)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4, 3"), np.float32))
    logits = np.float32(3 * rng.normal(size=(300, 4, 3)))
    for count in (1, 300):
        assert_allclose(exported.call(logits[:count]), step(logits)[:count], atol=1e-3)
    with pytest.raises(ValueError, match="symbolic size"):
        jax.export.export(step)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("2, n, 3"), np.float32))


def test_every_public_pytree_survives_serialisation():
    tuples = [kind for name in jaxperm.__all__ if hasattr(kind := getattr(jaxperm, name), "_fields")]
    matrix = Sparse(jnp.ones(2), jnp.arange(2), jnp.arange(2), (2, 3))
    trees = [matrix, jaxperm.Matching(matrix, tol=1e-3), *(kind(*jnp.arange(len(kind._fields))) for kind in tuples)]
    stored = export.export(jax.jit(lambda x: x))(trees).serialize()
    restored = export.deserialize(stored).call(trees)
    assert jax.tree.structure(restored) == jax.tree.structure(trees) and restored[0].shape == (2, 3)
    jax.tree.map(assert_array_equal, restored, trees)
