import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from benchmarks.common import float64

# On a host with a GPU, each worker would claim most of its memory. `benchmarks/accelerator.py` tests that device.
os.environ["JAX_PLATFORMS"] = "cpu"  # for the programs that tests start
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes millions of long-lived objects, and lowering records a stack of source lines for each operation.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

# The tests' time is nearly all compilation, which these flags make several times quicker. They change how kernels
# become machine code, and not which kernels there are. `XLA_FLAGS= pytest` does without them.
QUICK_COMPILER = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"
IS_QUICK = "XLA_FLAGS" not in os.environ
with pytest.MonkeyPatch.context() as environment:  # programs that the tests start have to ask for these
    environment.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", QUICK_COMPILER))
    jax.jit(abs)(1)  # XLA reads its flags once


@pytest.fixture(autouse=True, scope="session")
def shared_cache(tmp_path_factory, worker_id):
    """All workers share one cache, which starts empty."""
    folder = tmp_path_factory.getbasetemp()
    jax.config.update("jax_compilation_cache_dir", str((folder if worker_id == "master" else folder.parent) / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True, scope="module")
def only_the_cpus_branch(request):
    """Tracing the accelerator's branch beside it would take a fifth of the tests' time. Two modules test it."""
    with pytest.MonkeyPatch.context() as patch:
        if getattr(request.module, "TRACES_EVERY_PLATFORM", False):
            jax.clear_caches()
        elif IS_QUICK:
            patch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: cpu(*args))
        yield


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """A process that keeps thousands of compiled kernels runs out of Linux's 65,530 memory maps."""
    yield
    maps = Path("/proc/self/maps")
    is_one_object = IS_QUICK and jax.__version_info__ < (0, 11)  # the older emitters link all kernels together
    if not is_one_object and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def quick_compiler(monkeypatch):
    """For a program that the test starts."""
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", QUICK_COMPILER))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x64():
    with float64():
        yield


@pytest.fixture
def patch(monkeypatch):
    """Change a constant that is read while tracing."""

    def apply(module, name, value):
        monkeypatch.setattr(module, name, value)
        jax.clear_caches()

    yield apply
    jax.clear_caches()
