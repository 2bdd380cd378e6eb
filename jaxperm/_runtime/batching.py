"""From any batch shape to tiles. A stack has one leading batch axis, and a tile is the part of it that runs at once.

    over_batch            merges all batch axes, those of `vmap` too, into one stack
    in_tiles              and cuts that stack into tiles
    in_tiles_batch_last   and moves each tile's batch axis last, as `Layout` wants it
    for_each              or maps a function of one item over each tile

None of these can be differentiated, so they sit beneath `with_custom_jvp` or a `stop_gradient`. `over_items` and
the functions of `differentiable_tiles.py` can, but do not see the axes of `vmap`.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._runtime.loops import repeat, varying_like
from jaxperm._runtime.platforms import Platform, with_tile_size
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.sharding import on_each_device
from jaxperm._runtime.trees import map_arrays

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Tree = TypeVar("Tree")
Args = TypeVarTuple("Args")

# A stack of symbolic length goes in chunks of at most this many items and entries. A short one pays for a whole chunk.
_CHUNK_ITEMS = 256
_CHUNK_ENTRIES = 2**18


def over_batch(function: Callable[[Inputs], Outputs], inputs: Inputs, ndim: int) -> Outputs:
    """Call `function` on `inputs` with their first `ndim` axes merged into one. The outputs get those axes back."""

    def merged(inputs: Inputs) -> Outputs:
        shape = jax.tree.leaves(inputs)[0].shape[:ndim]
        count = math.prod(shape)
        stack = map_arrays(lambda x: x.reshape(count, *x.shape[ndim:]), inputs)
        if jax.export.is_symbolic_dim(count):
            outputs = _in_fixed_chunks(function, stack)
        else:
            outputs = function(stack) if count else _zero_outputs(function, stack, 1)
        return map_arrays(lambda x: x.reshape((*shape, *x.shape[1:])), outputs)

    return with_vmap_as_stack(
        lambda inputs: on_each_device(merged, inputs, ndim),
        lambda inputs: over_batch(function, inputs, ndim + 1),
        inputs,
    )


def with_vmap_as_stack(
    function: Callable[[Inputs], Outputs], if_mapped: Callable[[Inputs], Outputs], inputs: Inputs
) -> Outputs:
    """`function(inputs)`. Under `vmap` it is `if_mapped` instead, which gets the mapped axis first on every array."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    @with_default_settings
    def add_axis(size: int, is_mapped: list[object], inputs: Inputs) -> tuple[Outputs, object]:
        inputs = map_arrays(lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), inputs, is_mapped[0])
        outputs = if_mapped(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    outputs: Outputs = call(inputs)
    return outputs


def in_tiles(
    function: Callable[[Inputs], Outputs],
    inputs: Inputs,
    ndim: int,
    size: Callable[[Platform], int],
    platform: Platform | None = None,
) -> Outputs:
    """`over_batch` for a function of a tile, which has at most `size(platform)` items."""

    def tiled(stack: Inputs) -> Outputs:
        return with_tile_size(functools.partial(_map_tiles, function, stack), size, batch_size(stack), platform)

    return over_batch(tiled, inputs, ndim)


def in_tiles_batch_last(
    function: Callable[[Inputs], Outputs],
    inputs: Inputs,
    ndim: int,
    footprint: tuple[int, ...],
    platform: Platform | None = None,
) -> Outputs:
    """`in_tiles` for a function that takes and gives the batch last. `footprint` is `Problem.footprint`."""
    return in_tiles(with_batch_last(function), inputs, ndim, lambda platform: platform.slots(footprint), platform)


def for_each(function: Callable[[Inputs], Outputs], inputs: Inputs, ndim: int, entries_each: int) -> Outputs:
    """`in_tiles` for a function of one item, whose largest array has this many entries."""

    def mapped(tile: Inputs) -> Outputs:
        is_alone = batch_size(tile) == 1  # it is then spared the masking that vmap adds to loops
        return (with_batch_last(function) if is_alone else jax.vmap(function))(tile)

    return in_tiles(mapped, inputs, ndim, lambda platform: platform.tile(entries_each))


def for_each_with_key(
    function: Callable[[Array, Inputs], Outputs],
    key: Array,
    inputs: Inputs,
    batch_shape: tuple[int, ...],
    entries_each: int,
) -> Outputs:
    """`for_each` for a random function. Each item gets a key of its own."""
    kind = jax.random.key_impl(key)
    keys = varying_like(jax.random.key_data(jax.random.split(key, batch_shape)), inputs)

    def with_key(item_and_key: tuple[Inputs, Array]) -> Outputs:
        item, key = item_and_key
        return function(jax.random.wrap_key_data(key, impl=kind), item)

    return for_each(with_key, (inputs, keys), len(batch_shape), entries_each)


def call_per_item(function: Callable[[*Args], Outputs], *args: *Args) -> Outputs:
    """Call a function of one item that loops or sorts, and has no derivative.

    Under `jax.vmap` the items then go in tiles, each device's apart: JAX cannot map such loops over a sharded axis.
    """
    return for_each(lambda item: function(*item), args, 0, jax.tree.leaves(args)[0].size)


def over_items(function: Callable[..., Outputs], ndim: int) -> Callable[..., Outputs]:
    """`jax.vmap` over `ndim` leading axes."""
    for _ in range(ndim):
        function = jax.vmap(function)
    return function


def batch_size(stack: object) -> int:
    size: int = jax.tree.leaves(stack)[0].shape[0]
    return size


def with_batch_last(function: Callable[[Inputs], Outputs]) -> Callable[[Inputs], Outputs]:
    """A function of a tile with the batch first, from one that takes and gives it last."""
    return lambda tile: batch_first(function(batch_last(tile)), batch_size(tile))


def batch_last(tile: Tree) -> Tree:
    """Move the batch axis to the end, where it fills the vector registers. A single matrix goes without one."""

    def move(x: Array) -> Array:
        return lax.squeeze(x, (0,)) if len(x) == 1 else lax.transpose(x, (*range(1, x.ndim), 0))

    return map_arrays(move, tile)


def batch_first(tile: Tree, size: int) -> Tree:
    """The inverse of `batch_last` for a batch of this size."""

    def move(x: Array) -> Array:
        return lax.expand_dims(x, (0,)) if size == 1 else lax.transpose(x, (x.ndim - 1, *range(x.ndim - 1)))

    return map_arrays(move, tile)


def _map_tiles(function: Callable[[Inputs], Outputs], stack: Inputs, size: int) -> Outputs:
    """Apply a batched function to `size` items at a time. The last tile overlaps the one before it."""
    count = batch_size(stack)
    if size >= count:
        return function(stack)
    traced_once: Callable[[Inputs], Outputs] = jax.jit(function)  # for its shapes and for the loop

    def step(index: Array, outputs: Outputs) -> Outputs:
        start = jnp.minimum(index * size, count - size)
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=start, slice_size=size, allow_negative_indices=False
        )
        put = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False
        )
        return map_arrays(put, outputs, traced_once(map_arrays(cut, stack)))

    return repeat(math.ceil(count / size), step, _zero_outputs(traced_once, stack, size), reads=stack)


def _in_fixed_chunks(function: Callable[[Inputs], Outputs], stack: Inputs) -> Outputs:
    """For a stack of symbolic length, under `jax.export`. The last chunk is filled up with the last item."""
    entries_each = max(math.prod(x.shape[1:]) for x in jax.tree.leaves(stack))
    size = max(1, min(_CHUNK_ITEMS, _CHUNK_ENTRIES // entries_each))
    chunks = jnp.asarray((batch_size(stack) + size - 1) // size)

    def step(index: Array, outputs: Outputs) -> Outputs:
        items = index * size + jnp.arange(size)
        chunk = function(map_arrays(lambda x: x.at[items].get(mode="clip"), stack))
        return map_arrays(lambda x, part: x.at[items].set(part, mode="drop"), outputs, chunk)

    outputs: Outputs = lax.fori_loop(0, chunks, step, _zero_outputs(function, stack, size))
    return outputs


def _zero_outputs(function: Callable[[Inputs], Outputs], stack: Inputs, size: int) -> Outputs:
    """Zeros for what `function`, taking `size` items at a time, returns over the whole stack."""
    tile = map_arrays(lambda x: jnp.zeros_like(x, shape=(size, *x.shape[1:])), stack)
    shapes: Outputs = jax.eval_shape(function, tile)
    return map_arrays(lambda x: jnp.zeros((batch_size(stack), *x.shape[1:]), x.dtype), shapes)
