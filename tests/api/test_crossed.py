"""Seeded crossings of the features with JAX's transformations, against the enumeration of the repeated submatrix."""

import dataclasses
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxperm
from benchmarks.common import float64
from tests import reference

pytestmark = pytest.mark.slow

BATCH, N, M = 8, 3, 3
COUNTS = [2, 0, 2]
FEATURES = ["masks", "unmatched_rows", "unmatched_cols", "counts", "sparse", "weights", "x64"]
SOLVERS = {"exact": {"method": "exact"}, "bethe": {}, "fraction": {"fraction": 0.5}}
TRANSFORMS = ["jit", "vmap", "scan", "sharded"]
# Each crossing compiles. `CROSSINGS=300 pytest -m slow tests/api/test_crossed.py` hunts further.
SEEDS = sorted({*range(int(os.environ.get("CROSSINGS", 12))), 45})  # 45 is the exact method's `grad` of `vmap`


@dataclasses.dataclass
class Crossing:
    """An example is `(N + 1, M + 1)` logits, whose last column and row are those of staying unmatched."""

    features: set
    solver: str

    def call(self, function, x, row_mask, col_mask):
        x = jnp.exp(x) if "weights" in self.features else x
        pairs, options = x[..., :N, :M], {"from_logits": "weights" not in self.features, **SOLVERS[self.solver]}
        if "sparse" in self.features:
            pairs = jaxperm.Sparse(pairs.reshape(*x.shape[:-2], N * M), *np.divmod(np.arange(N * M), M), (N, M))
        if "masks" in self.features:
            options |= {"row_mask": row_mask, "col_mask": np.array([True, True, False]) if self.is_fixed else col_mask}
        if "counts" in self.features:
            options["col_counts"] = COUNTS
        lines = {"unmatched_rows": x[..., :N, M], "unmatched_cols": x[..., N, :M]}
        result = function(pairs, **options, **{name: lines[name] for name in self.features & lines.keys()})
        return getattr(result, "pairs", result).reshape(*x.shape[:-2], N, M)

    def both(self, *example):
        logs = self.call(jaxperm.log_marginals, *example)
        return self.call(jaxperm.marginals, *example), jnp.exp(logs)

    @property
    def is_fixed(self):
        return self.solver == "exact" and "counts" in self.features

    def enumerate(self, x, row_mask, col_mask):
        if "masks" not in self.features:
            row_mask, col_mask = np.ones(N, bool), np.ones(M, bool)
        elif self.is_fixed:
            col_mask = np.array([True, True, False])
        rows, cols = (
            np.flatnonzero(row_mask),
            np.repeat(range(M), col_mask * np.array(COUNTS if "counts" in self.features else 1)),
        )
        by_row = x[rows, M] if "unmatched_rows" in self.features else None
        by_col = x[N, cols] if "unmatched_cols" in self.features else None
        truth = np.zeros((N, M))
        if len(cols):
            with np.errstate(invalid="ignore"):
                np.add.at(
                    truth, np.ix_(rows, cols), np.nan_to_num(reference.marginals(x[np.ix_(rows, cols)], by_row, by_col))
                )
        return truth


def transformed(function, name):
    if name == "vmap":
        return jax.vmap(function)
    return (lambda *x: jax.lax.map(lambda item: function(*item), x)) if name == "scan" else function


def examples(rng, crossing):
    """Belief propagation is exact on a tree. The middle column joins the rows, and with counts has no copy."""
    x = 2 * rng.normal(size=(BATCH, N + 1, M + 1))
    allowed = rng.random((BATCH, N, M)) < 0.85
    if crossing.solver == "bethe":
        allowed &= np.eye(N, M, dtype=bool) | (np.arange(M) == 1)
    x[:, :N, :M] = np.where(allowed, x[:, :N, :M], -np.inf)
    row_mask, col_mask = rng.random((2, BATCH, N)) < 0.8
    row_mask[:, 0] = True
    return x, row_mask, col_mask


@pytest.mark.parametrize("seed", SEEDS)
def test_a_crossing_has_the_right_marginals_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    crossing = Crossing({name for name in FEATURES if rng.random() < 0.5}, list(SOLVERS)[seed % 3])
    transform, is_forward = TRANSFORMS[seed % 4], rng.random() < 0.5
    x, *masks = examples(rng, crossing)
    direction, cotangent = rng.normal(size=x.shape), rng.normal(size=(BATCH, N, M))

    def truth(x):
        if crossing.solver != "fraction":
            return np.stack([crossing.enumerate(*example) for example in zip(x, *masks, strict=True)])
        with float64():  # no enumeration gives a fraction's beliefs, so they are held to the plain dense solve
            return np.asarray(plain(x, *masks))

    dense = dataclasses.replace(crossing, features=crossing.features - {"sparse", "weights"})
    plain = jax.jit(lambda *example: dense.call(jaxperm.marginals, *example))
    expected, slope = truth(x), (reference.slope(truth, x, direction, 1e-3) * cotangent).sum((1, 2))

    @jax.jit
    def run(x, direction, cotangent, *masks):
        def layers(x):
            return transformed(crossing.both, transform)(x, *masks)

        if is_forward:
            results, changes = jax.jvp(layers, (x,), (direction,))
            return results, ((changes[0] + changes[1]) * cotangent).sum((1, 2)) / 2
        results, pull_back = jax.vjp(layers, x)
        return results, (pull_back((cotangent, cotangent))[0] * direction).sum((1, 2)) / 2

    with float64("x64" in crossing.features):
        inputs = x, direction, cotangent, *masks
        if transform == "sharded":
            mesh = jax.make_mesh((4,), ("batch",), (AxisType.Explicit,))
            inputs = jax.device_put(inputs, NamedSharding(mesh, P("batch")))
        results, got = run(*inputs)
    for result in results:
        assert_allclose(result, expected, atol=1e-6 if "x64" in crossing.features else 1e-3, err_msg=str(crossing))
    assert_allclose(got, slope, atol=1e-3 if "x64" in crossing.features else 1e-2, err_msg=str(crossing))
