"""How many matrices make a tile: what fits the cache on a CPU, and what fits a memory budget on an accelerator."""

import enum
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

Result = TypeVar("Result")

# The entries of one working array. A solver holds about a dozen such arrays.
_CPU_ENTRIES = 2**18
_ACCELERATOR_ENTRIES = 2**25
# On the CPU, matrices up to this size share the vector registers, and larger ones go alone. Chosen on uniform stacks.
MAX_SIDE_BY_SIDE = 32
_MAX_EDGES_SIDE_BY_SIDE = 768  # with their lines
# A larger tile costs an accelerator more in memory traffic than in launches. On the CPU only lone matrices are larger.
WIDE_ENTRIES = 2**17
# On the CPU, jax 0.10 reduces along a leading axis twenty times as slowly once that leaves more numbers than this.
MAX_REDUCED_WIDTH = 2**14
_MAX_COPIED_ENTRIES = 2**20  # 4 MB in float32. It is a guess, since no copy from a GPU has been timed


class Platform(enum.Enum):
    CPU = enum.auto()
    ACCELERATOR = enum.auto()

    @property
    def on_cpu(self) -> bool:
        return self is Platform.CPU

    def tile(self, entries_each: int) -> int:
        """How many items to take at a time, where each needs an array of this many numbers."""
        budget = _CPU_ENTRIES if self.on_cpu else _ACCELERATOR_ENTRIES
        return max(1, budget // max(1, entries_each))

    def slots(self, footprint: tuple[int, ...]) -> int:
        """How many matrices to sweep side by side. `footprint` is `(n, m)`, or `(e + n + m,)` for edge lists."""
        entries = math.prod(footprint)
        if not self.on_cpu:
            return self.tile(entries)
        if max(footprint) > (MAX_SIDE_BY_SIDE if len(footprint) == 2 else _MAX_EDGES_SIDE_BY_SIDE):
            return 1
        return 64 if entries <= 400 else 40  # LLVM unrolls loops of 16 or 32, and then vectorises them badly


def by_platform(function: Callable[[Platform], Result]) -> Result:
    """Call `function` with the platform that the program is compiled for. Both branches are traced."""
    cpu, accelerator = (functools.partial(function, platform) for platform in Platform)
    result: Result = lax.platform_dependent(cpu=cpu, default=accelerator)
    return result


def with_tile_size(
    function: Callable[[int], Result], size: Callable[[Platform], int], batch: int, platform: Platform | None = None
) -> Result:
    """Call `function` with the platform's number of items at a time.

    Given a platform, or if all agree, it traces once.
    """
    sizes = {kind: min(size(kind), batch) for kind in Platform}
    if platform is not None or len(set(sizes.values())) == 1:
        return function(sizes[platform or Platform.CPU])
    return by_platform(lambda kind: function(sizes[kind]))


def platform_of(inputs: object) -> Platform:
    """That of the device on which a call outside `jit` will run."""
    committed = [x for x in jax.tree.leaves(inputs) if isinstance(x, Array) and x.committed]
    array = committed[0] if committed else jax.device_put(0)
    return Platform.CPU if _is_on_cpu(array) else Platform.ACCELERATOR


def is_cheap_on_host(array: Array | np.ndarray) -> bool:
    """Whether a readable array is in the host's memory, or so small that a copy costs far less than a compilation."""
    return not isinstance(array, Array) or array.size <= _MAX_COPIED_ENTRIES or _is_on_cpu(array)


def _is_on_cpu(array: Array) -> bool:
    return all(device.platform == "cpu" for device in array.devices())
