"""`jax.jit` for the stages of a public function, with a limit on how many programs are kept.

A public function is plain Python that calls `compiled` stages. Under the caller's `jit` they become one program.
Without it, each is compiled when it is first needed, and functions can share it.
"""

import contextlib
import functools
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_MAPS = Path("/proc/self/maps")
_MAX_MAPS = Path("/proc/sys/vm/max_map_count")
_CODE_MAP = re.compile(rb" r-xp 0+ 00:00 0 *$", re.MULTILINE)  # executable, and from no file
_MAPS_PER_KERNEL = 3  # its code, constants and variables
_programs: list[Any] = []  # JAX has no public type with `clear_cache`
_foreign_kernels = 0  # those that dropping our programs left in place


def is_eager() -> bool:
    """Whether no program is being traced. Under `jit` even a constant's copy is traced, but not under `vmap` alone."""
    return not isinstance(jax.device_put(np.False_), jax.core.Tracer)


def compiled(
    function: Callable[Parameters, Result],
    static_argnums: int | Sequence[int] | None = None,
    static_argnames: str | Sequence[str] | None = None,
) -> Callable[Parameters, Result]:
    """`jax.jit`, whose programs are dropped before the process runs out of memory maps."""

    @functools.wraps(function)
    def traced(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        _make_room(int(time.monotonic()))
        with _mesh_of(args):
            return function(*args, **kwargs)

    program = jax.jit(
        traced,
        static_argnums=static_argnums,
        static_argnames=static_argnames,
        keep_unused=True,  # an unused argument may be all that tells the devices
    )
    _programs.append(program)
    return cast(Callable[Parameters, Result], program)


def _mesh_of(args: object) -> contextlib.AbstractContextManager[object]:
    """JAX's loops need the mesh of explicitly sharded arrays to be set, and the caller may not have done so."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if explicit and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(explicit[0])
    return contextlib.nullcontext()


@functools.lru_cache(maxsize=1)
def _make_room(second: int) -> None:
    """Drop our programs once they hold twice as many memory maps as are free.

    Each kernel for the CPU takes a few maps, and Linux ends a process that wants more than some 65,000. Counting them
    is slow, so it is done once in each `second` at most.
    """
    global _foreign_kernels
    try:
        maps, limit = _MAPS.read_bytes(), int(_MAX_MAPS.read_bytes())
    except OSError:  # not Linux
        return
    kernels = len(_CODE_MAP.findall(maps))
    free = limit - maps.count(b"\n")
    _foreign_kernels = min(_foreign_kernels, kernels)
    if _MAPS_PER_KERNEL * (kernels - _foreign_kernels) > 2 * free:
        for program in _programs:
            program.clear_cache()
        _foreign_kernels = len(_CODE_MAP.findall(_MAPS.read_bytes()))
