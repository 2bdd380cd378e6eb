"""The public functions lower for GPUs and TPUs, and compile for an NVIDIA T4, all without a device.

`pytest -m cuda` runs the compilation. It needs the packages that `.ci/run` installs for it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxperm
from benchmarks import t4
from benchmarks.t4 import compile_for_t4

TRACES_EVERY_PLATFORM = True
KEY = jax.random.key(0)
STACK = jax.ShapeDtypeStruct((300, 6, 6), np.float32)


def total(w):
    return jaxperm.log_permanent(w).sum()


def listed(w):
    return jaxperm.Sparse(w.reshape(300, 36), *np.divmod(np.arange(36), 6), (6, 6))


PROGRAMS = {
    "value": jaxperm.log_permanent,
    "gradient": jax.grad(total),
    "product": lambda w: jax.jvp(jax.grad(total), (w,), (w,))[1],
    "few sweeps": jax.grad(
        lambda w: (jaxperm.marginals(jnp.tile(w, (1, 6, 6)), fraction=0.8, num_sweeps=2) ** 2).sum()
    ),
    "loss of few sweeps": jax.value_and_grad(lambda w: jaxperm.set_loss(w[:, 1:], 0.1, num_sweeps=16).sum()),
    "tiny": jax.grad(lambda w: (jaxperm.marginals(w[:, :4, :4], from_logits=True, method="exact") ** 2).sum()),
    "exact": lambda w: [
        jaxperm.log_permanent_exact(x) for x in (jnp.tile(w, (2, 2)), jnp.tile(w[0], (3, 3))[:13, :13])
    ],
    "corrected": jaxperm.log_permanent_corrected,
    "sampled": jax.grad(lambda w: jaxperm.log_permanent_sampled(KEY, w).log_permanent.sum()),
    "sparse layer": jax.grad(lambda w: jaxperm.log_marginals(listed(w), fraction=0.8).pairs.sum()),
    "estimate": lambda w: jaxperm.estimate(KEY, jnp.tile(w[0], (5, 5))),
}


MORE_PROGRAMS = {
    "sparse loss": jax.grad(lambda w: jaxperm.matching_loss(listed(w), np.arange(6), method="bethe").sum()),
    "set loss": jax.grad(
        lambda w: jaxperm.set_loss(w, 1.0, method="bethe", unmatched_rows=1.0, unmatched_cols=1.0).sum()
    ),
    "layer": jax.grad(lambda w: (jaxperm.marginals(jnp.tile(w, (1, 6, 6)), fraction=0.8) ** 2).sum()),
    "exact gradient": jax.grad(lambda w: jaxperm.log_permanent_exact(w).sum()),
    "counts": jax.grad(lambda w: (jaxperm.marginals(w[..., :2], col_counts=3, fraction=0.8) ** 2).sum()),
    "draws": lambda w: (jaxperm.Matching(w).mode(), jaxperm.Matching(w, method="bethe").sample(KEY)),
    "top_k": lambda w: jaxperm.Matching(w).top_k(5),
    "divergence": jax.grad(
        lambda w: jaxperm.Matching(w, method="bethe").kl_divergence(jaxperm.Matching(2 * w, method="bethe")).sum()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_accelerators(name):
    text = jax.jit(PROGRAMS[name]).trace(STACK).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    if name in ("value", "gradient", "product", "exact"):
        size = "12x12" if name == "exact" else "6x6"
        assert f"{size}x300xf32" in text and f"{size}x64xf32" not in text  # the whole stack at once


@pytest.mark.slow
def test_the_exact_method_takes_large_matrices_together():
    traced = jax.jit(jaxperm.log_permanent_exact).trace(jax.ShapeDtypeStruct((8, 20, 20), np.float32))
    assert "8x256x128xf32" in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.cuda
@pytest.mark.parametrize("name", PROGRAMS | MORE_PROGRAMS)
def test_it_compiles_for_a_t4(name):
    text = compile_for_t4((PROGRAMS | MORE_PROGRAMS)[name], STACK.shape).as_text()
    assert "kind=kInput" in text and "callback" not in text  # only the GPU's compiler makes such fusions


@pytest.mark.cuda
def test_a_t4s_working_memory_is_at_most_sixteen_tiles():
    memory = compile_for_t4(jax.grad(total), (8192, 100, 100)).memory_analysis()
    assert memory.temp_size_in_bytes <= 16 * 4 * 2**25


@pytest.mark.cuda
@pytest.mark.parametrize("function", [jaxperm.log_permanent, jaxperm.optimal_assignment])
def test_tiles_of_sparse_matrices_leave_room_for_their_lines(function):
    count, size, pairs = 16_384, 4096, 512

    def solve(values):
        matrix = jaxperm.Sparse(
            values, *np.random.default_rng(0).permutation(size)[: 2 * pairs].reshape(2, -1), (size, size)
        )
        return function(matrix, unmatched_rows=1.0, unmatched_cols=1.0)

    lines_of_the_stack = 4 * count * 2 * size  # in bytes
    memory = compile_for_t4(solve, (count, pairs)).memory_analysis()
    assert memory.temp_size_in_bytes <= 16 * 4 * 2**25 + 2 * lines_of_the_stack


@pytest.mark.cuda
def test_unrolled_sweeps_transpose_nothing_on_a_t4():
    layer = jax.grad(lambda x: (jaxperm.marginals(x, from_logits=True, num_sweeps=2) ** 2).sum())
    assert "input_transpose_fusion" not in compile_for_t4(layer, (1024, 12, 12)).as_text()


@pytest.mark.cuda
@pytest.mark.parametrize("options", [{"unmatched_rows": 0.0, "unmatched_cols": 0.0}, {"col_counts": 3}])
def test_unmatched_lines_add_few_kernels_to_a_layer_on_a_t4(options):
    """A sort along a leading axis would set the lines' layout against the pairs', and add a transpose to each step."""

    def kernels(**options):
        layer = functools.partial(jaxperm.marginals, from_logits=True, fraction=0.8, num_sweeps=4, **options)
        return compile_for_t4(jax.grad(lambda x: (layer(x) ** 2).sum()), (1024, 10, 10)).as_text().count(" fusion(")

    assert kernels(**options) < 1.75 * kernels()


@pytest.mark.cuda
def test_the_model_charges_a_scan_for_its_slices_alone():
    def running_sums(x):
        return jax.lax.scan(lambda total, row: (total + row, total * row), jnp.zeros_like(x[0]), x)[1]

    rows = 50
    one_row = 4 * 2**20 / t4.BYTES_PER_SECOND
    seconds = t4.modelled_seconds(running_sums, jnp.ones((rows, 2**20)))
    assert 4 * rows * one_row < seconds < 10 * rows * one_row  # each step's whole buffers would be 100 rows


@pytest.mark.cuda
def test_the_model_counts_traffic_and_trips():
    def halve_until_small(x):
        return jax.lax.while_loop(lambda both: both[0] > 1, lambda both: (both[0] / 2, both[1] / 2), (x[0], x))

    one_pass = 2 * 4 * 2**22 / t4.BYTES_PER_SECOND
    assert t4.modelled_seconds(jnp.sin, jnp.ones(2**22)) == pytest.approx(one_pass)
    few, many = (t4.modelled_seconds(halve_until_small, jnp.full(2**22, 2.0**k)) for k in (1, 11))
    assert many - few == pytest.approx(10 * (one_pass + t4.WAIT_SECONDS + 2 * t4.LAUNCH_SECONDS), rel=0.1)
