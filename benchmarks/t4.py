"""A model of a program's time on an NVIDIA T4, for a machine without a GPU. It is not a timing.

XLA's GPU compiler says which kernels there are. Each costs a launch, or the time to read its operands and write its
result if that is longer. A slice reads only its part, and an update in place writes only its part. Each test of a
branch, or of a loop whose length depends on the data, makes the host wait. How often those run is counted on the CPU.
Caches, arithmetic and CUDA graphs are ignored.

It needs the CUDA compiler that `.ci/run` installs, and the variables
`JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1`.
"""

import collections
import contextlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax import Array, lax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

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
_SLICES = ("slice", "dynamic-slice", "gather")
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # which of their operands holds the new values


class _Instruction(NamedTuple):
    size: int  # of its result, in bytes
    kind: str
    operands: list[str]
    attributes: str


_Computation = dict[str, _Instruction]  # by name, with the root last


def compile_for_t4(function: Callable[[Array], Any], shape: tuple[int, ...]) -> Any:
    """For a function of one float32 array."""
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    config = f'platform_name: "CUDA" device_description_str: "Tesla T4" gpu_device_info {{ {fields} }}'
    (device,) = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config).devices
    on_device = NamedSharding(Mesh([device], "device"), PartitionSpec())
    stack = jax.ShapeDtypeStruct(shape, "float32", sharding=on_device)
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
    return price(program, runs)


def price(program: str, runs: collections.Counter[str]) -> float:
    """The seconds for a compiled program's text, given how often each named loop and branch has run."""
    texts = re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL)
    return _seconds({name: _parse(text) for name, text in texts}, "ENTRY", 1, runs)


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


def _parse(text: str) -> _Computation:
    lines = re.findall(r"(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", text)
    return {
        name: _Instruction(_bytes(result), kind, re.findall(r"%[\w.-]+", operands), attributes)
        for name, result, kind, operands, attributes in lines
    }


def _seconds(program: dict[str, _Computation], name: str, times: float, runs: collections.Counter[str]) -> float:
    """For a computation of the program that runs this many times."""
    total = 0.0
    for instruction in program[name].values():
        scopes = re.findall(r"\b(?:loop|branch)\d+", instruction.attributes)
        count = runs[scopes[-1]] if scopes else times
        called = [x for x in re.findall(r"%[\w.-]+", instruction.attributes) if x in program]
        if instruction.kind == "while":
            condition, body = called
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', instruction.attributes):
                total += _seconds(program, body, times * int(known[1]), runs)  # XLA never runs the condition
            else:
                total += WAIT_SECONDS * (count + times) + _seconds(program, condition, count + times, runs)
                total += _seconds(program, body, count, runs)
        elif instruction.kind == "conditional":
            if_false, if_true = called
            total += WAIT_SECONDS * times + _seconds(program, if_true, count, runs)
            total += _seconds(program, if_false, max(times - count, 0), runs)
        elif instruction.kind not in _NO_KERNEL:
            kernel = program[called[0]] if instruction.kind == "fusion" else _alone(instruction, program[name])
            total += times * max(LAUNCH_SECONDS, _traffic(kernel) / BYTES_PER_SECOND)
    return total


def _alone(instruction: _Instruction, around: _Computation) -> _Computation:
    """An instruction as a kernel of its own."""
    parameters = {name: _Instruction(around[name].size, "parameter", [], "") for name in instruction.operands}
    return parameters | {"root": instruction}


def _traffic(kernel: _Computation) -> int:
    """The bytes that a kernel reads and writes."""

    def read(name: str) -> int:
        total = 0
        for user_name, user in kernel.items():
            if name not in user.operands or (user.kind in _UPDATES and user.operands[0] == name):
                continue
            if user.kind == "bitcast":
                total += read(user_name)
            else:
                total += user.size if user.kind in _SLICES and user.operands[0] == name else kernel[name].size
        return min(total, kernel[name].size)

    def written(result: _Instruction) -> int:
        if result.kind in ("tuple", "bitcast"):
            return sum(written(kernel[name]) for name in result.operands)
        return kernel[result.operands[_UPDATES[result.kind]]].size if result.kind in _UPDATES else result.size

    *_, root = kernel.values()
    return written(root) + sum(read(name) for name, x in kernel.items() if x.kind == "parameter")


def _bytes(result: str) -> int:
    """Of an array or a tuple, written as `f32[8,4]`."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)
