"""How many matrices go together: what fits the cache on a CPU, and what fits a memory budget on an accelerator."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax

Tree = TypeVar("Tree")

# The entries of one working array. A solver holds about a dozen such arrays.
_CPU_ENTRIES = 2**18
_ACCELERATOR_ENTRIES = 2**25
# Matrices up to this size fill the vector lanes side by side, and larger ones alone. Chosen on uniform stacks.
MAX_SIDE_BY_SIDE = 32
_MAX_EDGES_SIDE_BY_SIDE, _MAX_CPU_LANES = 512, 64
# A larger tile costs an accelerator more in memory traffic than in launches. On the CPU only lone matrices are larger.
WIDE_ENTRIES = 2**17


class Plan(NamedTuple):
    on_cpu: bool

    def tile(self, entries_each: int) -> int:
        """How many items to take at a time, where each needs an array of this many numbers."""
        return max(1, (_CPU_ENTRIES if self.on_cpu else _ACCELERATOR_ENTRIES) // max(1, entries_each))

    def lanes(self, pairs: tuple[int, ...]) -> int:
        """How many matrices to sweep side by side. `pairs` is `(n, m)`, or `(e,)` for edge lists."""
        entries = pairs[0] * pairs[1] if len(pairs) == 2 else pairs[0]
        if not self.on_cpu:
            return self.tile(entries)
        if max(pairs) > (MAX_SIDE_BY_SIDE if len(pairs) == 2 else _MAX_EDGES_SIDE_BY_SIDE):
            return 1
        # LLVM unrolls loops of 16 or 32 lanes, and then vectorises them badly.
        return _MAX_CPU_LANES if entries <= 400 else 40


CPU, ACCELERATOR = Plan(True), Plan(False)


def is_bound_by_launches(lanes: int, entries: int) -> bool:
    """Whether a tile is an accelerator's, and so small that even a loop's counter costs as much as any other kernel."""
    return lanes > _MAX_CPU_LANES and entries <= WIDE_ENTRIES


def by_platform(function: Callable[[Plan], Tree]) -> Tree:
    """Call `function` with the plan of the platform that the program is compiled for."""
    return lax.platform_dependent(cpu=lambda: function(CPU), default=lambda: function(ACCELERATOR))


def by_size(function: Callable[[int], Tree], size: Callable[[Plan], int], batch: int, plan: Plan | None = None) -> Tree:
    """Call `function` with the platform's number of items at a time. Given a plan, or if all agree, it traces once."""
    if plan is not None or min(size(CPU), batch) == min(size(ACCELERATOR), batch):
        return function(min(size(plan or CPU), batch))
    return by_platform(lambda plan: function(min(size(plan), batch)))


def plan_for(inputs: Any) -> Plan:
    """That of the device on which a call outside `jit` will run."""
    placed = [x for x in jax.tree.leaves(inputs) if isinstance(x, Array) and x.committed] or [jax.device_put(0)]
    return CPU if next(iter(placed[0].devices())).platform == "cpu" else ACCELERATOR
