"""Bucketing: outside `jit`, a stack is padded to one of a few lengths, so that a new length seldom compiles."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.platforms import is_cheap_on_host
from jaxperm._runtime.trees import map_arrays

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Tree = TypeVar("Tree")

_MAX_COARSE_ENTRIES = 2**18  # up to this many entries, a stack is padded to a power of four
_MAX_PADDED_ENTRIES = 2**24  # and up to this many to a power of two


def with_bucketed_length(function: Callable[[Inputs], Outputs], inputs: Inputs, shape: tuple[int, ...]) -> Outputs:
    """Call `function` on concrete inputs with the batch `shape`, as one stack that is padded with zeros."""
    count, leaves = math.prod(shape), jax.tree.leaves(inputs)
    is_distributed = any(isinstance(x, Array) and len(x.devices()) > 1 for x in leaves)
    if not shape or count == 0 or is_distributed:
        return function(inputs)

    entries_each = max(x.size for x in leaves) // count
    bits = (count - 1).bit_length()
    if bits % 2 and entries_each * 2 ** (bits + 1) <= _MAX_COARSE_ENTRIES:
        bits += 1
    length = 2**bits
    if shape == (length,) or length * entries_each > _MAX_PADDED_ENTRIES:
        return function(inputs)
    return _resize(function(_resize(inputs, shape, (length,))), (length,), shape)


def _resize(tree: Tree, old: tuple[int, ...], new: tuple[int, ...]) -> Tree:
    """Cut or pad the batch: on the host, where a new shape compiles nothing, or else in one small program."""
    if all(is_cheap_on_host(x) and not getattr(x, "committed", False) for x in jax.tree.leaves(tree)):
        placed: Tree = jax.device_put(_resize_with(np, tree, old, new))
        return placed
    return _resize_on_device(jnp, tree, old, new)


def _resize_with(xp: ModuleType, tree: Tree, old: tuple[int, ...], new: tuple[int, ...]) -> Tree:
    """`xp` is NumPy or JAX's NumPy."""
    count = math.prod(new)

    def resize(x: Array | np.ndarray) -> Array | np.ndarray:
        item_shape = x.shape[len(old) :]
        stack = xp.asarray(x).reshape(math.prod(old), *item_shape)[:count]
        if len(stack) < count:
            stack = xp.concatenate([stack, xp.zeros((count - len(stack), *item_shape), x.dtype)])
        resized: Array | np.ndarray = stack.reshape((*new, *item_shape))
        return resized

    return map_arrays(resize, tree)


_resize_on_device = compiled(_resize_with, static_argnums=(0, 2, 3))
