"""A model of a program's time on an NVIDIA T4, for a machine without a GPU. It is not a timing.

XLA's GPU compiler says which kernels there are. Each costs a launch, or the time to read its operands and write its
result if that is longer. Each test of a loop or a branch makes the host wait. How often those run is counted on the
CPU. Caches, arithmetic and CUDA graphs are ignored, and reading a slice costs its whole operand.
It needs the CUDA compiler that `.ci/run` installs, and the
variables `JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1`.
"""

import collections
import contextlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import Array, lax
from jax.experimental import topologies

LAUNCH_SECONDS = 5e-6
WAIT_SECONDS = 20e-6
BYTES_PER_SECOND = 240e9  # three quarters of the peak
# NVIDIA's published figures, in the fields of XLA's GpuTargetConfigProto.
DEVICE = {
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
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


def compile_for_t4(function: Callable[[Array], Any], shape: tuple[int, ...]) -> Any:
    """For a function of one float32 array."""
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    config = f'platform_name: "CUDA" device_description_str: "Tesla T4" gpu_device_info {{ {fields} }}'
    (device,) = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config).devices
    stack = jax.ShapeDtypeStruct(shape, "float32", sharding=jax.sharding.SingleDeviceSharding(device))
    options: dict[str, Any] = {"xla_gpu_autotune_level": 0}  # autotuning would need the device
    return jax.jit(function).lower(stack).compile(options)


def modelled_seconds(function: Callable[[Array], Any], x: Array) -> float:
    with _named_control_flow(None):
        program = compile_for_t4(lambda x: function(x), x.shape).as_text()
    runs: collections.Counter[str] = collections.Counter()
    if re.search(r"/(loop|branch)\d+", program):
        with _named_control_flow(runs):
            jax.block_until_ready(jax.jit(lambda x: function(x))(x))
            jax.effects_barrier()
    blocks = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL))
    return _seconds(blocks, "ENTRY", 1, runs)


@contextlib.contextmanager
def _named_control_flow(runs: collections.Counter[str] | None) -> Iterator[None]:
    """Trace as for a GPU, and give each loop and branch a name in the program. Their runs are counted into `runs`."""
    names: list[str] = []
    real = {"loop": lax.while_loop, "branch": lax.cond}

    def named(kind: str, test: Any, body: Callable[..., Any], *rest: Any) -> Any:
        name = f"{kind}{len(names)}"
        names.append(name)

        def counted(*state: Any) -> Any:
            if runs is not None:
                jax.debug.callback(lambda: runs.update([name]))
            return body(*state)

        with jax.named_scope(name):
            return real[kind](test, counted, *rest)  # type: ignore[operator]

    jax.clear_caches()
    with (
        mock.patch.object(lax, "while_loop", lambda *args: named("loop", *args)),
        mock.patch.object(lax, "cond", lambda *args: named("branch", *args)),
        mock.patch.object(lax, "platform_dependent", lambda *args, default, **_: default(*args)),
    ):
        yield
    jax.clear_caches()


def _seconds(blocks: dict[str, str], block: str, times: float, runs: collections.Counter[str]) -> float:
    """For a computation of the compiled program that runs this many times."""
    instructions = re.findall(r"(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", blocks[block])
    sizes = {name: _bytes(result) for name, result, *_ in instructions}
    total = 0.0
    for name, _, kind, operands, attributes in instructions:
        scopes = re.findall(r"\b(?:loop|branch)\d+", attributes)
        count = runs[scopes[-1]] if scopes else times
        called = re.findall(r"%[\w.-]+", attributes)
        if kind == "while" and (fixed := re.search(r'known_trip_count":\{"n":"(\d+)', attributes)):
            total += sum(_seconds(blocks, part, times * int(fixed[1]), runs) for part in called if part in blocks)
        elif kind == "while":
            total += WAIT_SECONDS * (count + times) + sum(
                _seconds(blocks, x, count, runs) for x in called if x in blocks
            )
        elif kind == "conditional":
            if_false, if_true = (part for part in called if part in blocks)
            total += WAIT_SECONDS * times + _seconds(blocks, if_true, count, runs)
            total += _seconds(blocks, if_false, max(times - count, 0), runs)
        elif kind not in _NO_KERNEL:
            traffic = sizes[name] + sum(sizes[operand] for operand in set(re.findall(r"%[\w.-]+", operands)))
            total += times * max(LAUNCH_SECONDS, traffic / BYTES_PER_SECOND)
    return total


def _bytes(result: str) -> int:
    """Of an array or a tuple, written as `f32[8,4]`."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)
