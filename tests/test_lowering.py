"""The public functions lower for GPUs and TPUs, and compile for an NVIDIA T4, all without a device.

`pytest -m cuda` runs the compilation. It needs the packages that `.ci/run` installs for it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies

import jaxperm

TRACES_EVERY_PLATFORM = True
KEY = jax.random.key(0)
STACK = jax.ShapeDtypeStruct((300, 6, 6), np.float32)
# NVIDIA's published figures for the T4, in the fields of XLA's GpuTargetConfigProto.
T4_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 64 * 2**10,
    "threads_per_core_limit": 1024,
    "core_count": 40,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15 * 2**30,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}


def total(w):
    return jaxperm.log_permanent(w).sum()


def listed(w):
    return jaxperm.Sparse(w.reshape(300, 36), *np.divmod(np.arange(36), 6), (6, 6))


PROGRAMS = {
    "value": jaxperm.log_permanent,
    "gradient": jax.grad(total),
    "product": lambda w: jax.jvp(jax.grad(total), (w,), (w,))[1],
    "exact": lambda w: (jaxperm.log_permanent_exact(w), jaxperm.log_permanent_exact(jnp.tile(w[0], (3, 3))[:13, :13])),
    "corrected": jaxperm.log_permanent_corrected,
    "sampled": lambda w: jaxperm.log_permanent_sampled(KEY, w),
    "sparse layer": jax.grad(lambda w: jaxperm.log_marginals(listed(w), fraction=0.8).pairs.sum()),
    "estimate": lambda w: jaxperm.estimate(KEY, jnp.tile(w[0], (5, 5))),
}


MORE_PROGRAMS = {
    "sparse loss": jax.grad(lambda w: jaxperm.matching_loss(listed(w), np.arange(6)).sum()),
    "set loss": jax.grad(lambda w: jaxperm.set_loss(w, unmatched_rows=1.0, unmatched_cols=1.0).sum()),
    "layer": jax.grad(lambda w: (jaxperm.marginals(jnp.tile(w, (1, 6, 6)), fraction=0.8) ** 2).sum()),
    "exact gradient": jax.grad(lambda w: jaxperm.log_permanent_exact(w).sum()),
    "counts": jax.grad(lambda w: (jaxperm.marginals(w[..., :2], col_counts=3, fraction=0.8) ** 2).sum()),
    "draws": lambda w: (jaxperm.Matching(w).mode(), jaxperm.Matching(w).sample(KEY)),
    "top_k": lambda w: jaxperm.Matching(w).top_k(5),
    "divergence": jax.grad(lambda w: jaxperm.Matching(w).kl_divergence(jaxperm.Matching(2 * w)).sum()),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_accelerators(name):
    text = jax.jit(PROGRAMS[name]).trace(STACK).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    if name in ("value", "gradient", "product", "exact"):
        assert "6x6x300xf32" in text and "6x6x64xf32" not in text  # the whole stack at once


def test_the_exact_method_takes_large_matrices_together():
    traced = jax.jit(jaxperm.log_permanent_exact).trace(jax.ShapeDtypeStruct((8, 20, 20), np.float32))
    assert "8x256x128xf32" in traced.lower(lowering_platforms=("cuda",)).as_text()


def compile_for_t4(function, shape):
    fields = " ".join(f"{name}: {value}" for name, value in T4_DEVICE.items())
    config = f'platform_name: "CUDA" device_description_str: "Tesla T4" gpu_device_info {{ {fields} }}'
    (device,) = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config).devices
    stack = jax.ShapeDtypeStruct(shape, np.float32, sharding=jax.sharding.SingleDeviceSharding(device))
    return jax.jit(function).lower(stack).compile({"xla_gpu_autotune_level": 0})  # autotuning would need the device


@pytest.mark.cuda
@pytest.mark.parametrize("name", PROGRAMS | MORE_PROGRAMS)
def test_it_compiles_for_a_t4(name):
    text = compile_for_t4((PROGRAMS | MORE_PROGRAMS)[name], STACK.shape).as_text()
    assert "kind=kInput" in text and "callback" not in text  # only the GPU's compiler makes such fusions


@pytest.mark.cuda
def test_a_t4s_working_memory_is_at_most_sixteen_tiles():
    memory = compile_for_t4(jax.grad(total), (8192, 100, 100)).memory_analysis()
    assert memory.temp_size_in_bytes <= 16 * 4 * 2**25
