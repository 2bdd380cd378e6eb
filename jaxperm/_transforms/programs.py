"""The programs that calls outside `jit` compile, and the limit on how many are kept."""

import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_MAPS, _MAX_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULL_SHARE = 0.7
# On a tracker's sparse scan these halve the time to compile, and cost none to run. From jax 0.11 the second is gone.
_TINY_ENTRIES = 512
_QUICK_COMPILER = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
if jax.__version_info__ >= (0, 11) or "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):
    _QUICK_COMPILER = {}  # the user's own choice stands
_programs: list[Any] = []


def is_eager(*trees: Any) -> bool:
    """Whether the values are concrete, and no program is being traced: under `jit` even a constant's copy is traced."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return not is_traced and not isinstance(jax.device_put(np.False_), jax.core.Tracer)


def compiled(function: Function, **options: Any) -> Function:
    """`jax.jit`, whose programs are dropped before the process runs out of memory maps.

    Each kernel for the CPU takes a few maps, and Linux ends a process that wants more than some 65,000.
    """

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        _make_room(int(time.monotonic()))
        return function(*args, **kwargs)

    _programs.append(jax.jit(traced, **options))
    return cast(Function, _programs[-1])


def compiled_pass(function: Function, **options: Any) -> Function:
    """`compiled` for a long program, which for tiny concrete input takes the compiler's quicker way."""
    thorough, quick = compiled(function, **options), compiled(function, compiler_options=_QUICK_COMPILER, **options)

    @functools.wraps(function)
    def chosen(*args: Any) -> Any:
        if max(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args)) > _TINY_ENTRIES or not is_eager(args):
            return thorough(*args)
        return quick(*args)

    return cast(Function, chosen)


@functools.lru_cache(maxsize=1)
def _make_room(second: int) -> None:
    """Counting the maps is slow, so it is done once in each second at most."""
    try:
        is_full = _MAPS.read_bytes().count(b"\n") > _FULL_SHARE * int(_MAX_MAPS.read_bytes())
    except OSError:  # not Linux
        return
    for program in _programs if is_full else ():
        program.clear_cache()
