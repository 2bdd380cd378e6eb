"""The programs that calls outside `jit` compile, and the limit on how many are kept."""

import contextlib
import functools
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_MAPS, _MAX_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CODE_MAP = re.compile(rb" r-xp 0+ 00:00 0 *$", re.MULTILINE)  # executable, and from no file
_MAPS_PER_KERNEL = 3  # its code, constants and variables
# On a tracker's sparse scan these halve the time to compile, and cost none to run. From jax 0.11 the second is gone.
_TINY_ENTRIES = 512
_QUICK_COMPILER = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
if jax.__version_info__ >= (0, 11) or "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):
    _QUICK_COMPILER = {}  # the user's own choice stands
_programs: list[Any] = []
_foreign_kernels = 0  # those that dropping our programs left in place


def is_eager(*trees: Any) -> bool:
    """Whether the values are concrete, and no program is being traced: under `jit` even a constant's copy is traced."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return not is_traced and not isinstance(jax.device_put(np.False_), jax.core.Tracer)


def compiled(function: Function, **options: Any) -> Function:
    """`jax.jit`, whose programs are dropped before the process runs out of memory maps.

    Each kernel for the CPU takes a few maps, and Linux ends a process that wants more than some 65,000. Unused
    arguments are kept, since one of them may be all that tells `jit` the devices.
    """

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        _make_room(int(time.monotonic()))
        with _mesh_of(args):
            return function(*args, **kwargs)

    _programs.append(jax.jit(traced, keep_unused=True, **options))
    return cast(Function, _programs[-1])


def _mesh_of(args: Any) -> contextlib.AbstractContextManager[Any]:
    """JAX's loops need the mesh of explicitly sharded arrays to be set, and the caller may not have done so."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if explicit and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(explicit[0])
    return contextlib.nullcontext()


def compiled_pass(function: Function, **options: Any) -> Function:
    """`compiled` for a long program, which for tiny concrete input takes the compiler's quicker way."""
    thorough, quick = compiled(function, **options), compiled(function, compiler_options=_QUICK_COMPILER, **options)

    @functools.wraps(function)
    def chosen(*args: Any) -> Any:
        if not is_eager(args) or max(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args)) > _TINY_ENTRIES:
            return thorough(*args)
        return quick(*args)

    return cast(Function, chosen)


@functools.lru_cache(maxsize=1)
def _make_room(second: int) -> None:
    """Drop our programs once they hold twice as many maps as are free. Counting is slow, so it is done once a second."""
    global _foreign_kernels
    try:
        maps, limit = _MAPS.read_bytes(), int(_MAX_MAPS.read_bytes())
    except OSError:  # not Linux
        return
    kernels, free = len(_CODE_MAP.findall(maps)), limit - maps.count(b"\n")
    _foreign_kernels = min(_foreign_kernels, kernels)
    if _MAPS_PER_KERNEL * (kernels - _foreign_kernels) > 2 * free:
        for program in _programs:
            program.clear_cache()
        _foreign_kernels = len(_CODE_MAP.findall(_MAPS.read_bytes()))
