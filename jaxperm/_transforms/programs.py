"""The programs that calls outside `jit` compile, and the limit on how many are kept."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_MAPS, _MAX_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULL_SHARE = 0.7
_programs: list[Any] = []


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


@functools.lru_cache(maxsize=1)
def _make_room(second: int) -> None:
    """Counting the maps is slow, so it is done once in each second at most."""
    try:
        is_full = _MAPS.read_bytes().count(b"\n") > _FULL_SHARE * int(_MAX_MAPS.read_bytes())
    except OSError:  # not Linux
        return
    for program in _programs if is_full else ():
        program.clear_cache()
