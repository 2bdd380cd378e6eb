"""Batch axes, tiles, devices and the vmap rule."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxperm._batching.loops import repeat, varying_like
from jaxperm._batching.plans import Plan, by_size
from jaxperm._transforms.programs import compiled
from jaxperm._transforms.settings import with_default_settings

Tree = TypeVar("Tree")

# Stacks are padded to a power of four up to the first number of entries, and to a power of two up to the second.
_FEW_ENTRIES, _MAX_PADDED_ENTRIES = 2**18, 2**24
# A stack of symbolic length goes in chunks of at most this many items and entries. A shorter one pays for a whole chunk.
_CHUNK_ITEMS, _CHUNK_ENTRIES = 256, 2**18


def over_batch(function: Callable[[Any], Tree], inputs: Any, ndim: int) -> Tree:
    """Call `function` on `inputs` with their first `ndim` axes merged into one.

    Axes that `jax.vmap` adds are merged too, so the function always sees the whole stack. The result cannot be
    differentiated: call this beneath a custom derivative.
    """

    def merged(inputs: Any) -> Tree:
        shape = jax.tree.leaves(inputs)[0].shape[:ndim]
        flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[ndim:]), inputs)
        if jax.export.is_symbolic_dim(math.prod(shape)):
            outputs = _in_fixed_chunks(function, flat)
        else:
            outputs = function(flat) if math.prod(shape) else blank_outputs(function, flat, 1)
        return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), outputs)

    @jax.custom_batching.custom_vmap
    def stacked(inputs: Any) -> Tree:
        return _on_each_device(merged, inputs, ndim)

    @stacked.def_vmap
    @with_default_settings
    def add_axis(size: int, mapped: list[Any], inputs: Any) -> tuple[Tree, Any]:
        inputs = jax.tree.map(lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), inputs, mapped[0])
        outputs = over_batch(function, inputs, ndim + 1)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return stacked(inputs)


def with_round_length(function: Callable[[Any], Tree], inputs: Any, shape: tuple[int, ...]) -> Tree:
    """Call `function` on a concrete stack padded with zeros to one of a few lengths, so that it seldom compiles."""
    count, leaves = math.prod(shape), jax.tree.leaves(inputs)
    if not (count and shape) or any(isinstance(x, Array) and len(x.devices()) > 1 for x in leaves):
        return function(inputs)
    each, bits = max(x.size for x in leaves) // count, (count - 1).bit_length()
    length = 1 << (bits + bits % 2 if 2 * each << bits <= _FEW_ENTRIES else bits)
    if shape == (length,) or length * each > _MAX_PADDED_ENTRIES:
        return function(inputs)
    return _restack(function(_restack(inputs, shape, (length,))), (length,), shape)


def _restack(tree: Tree, old: tuple[int, ...], new: tuple[int, ...]) -> Tree:
    def restack(x: Any) -> Array:
        """What is in the host's memory anyway is moved there, where a new shape compiles nothing."""
        is_on_host = not isinstance(x, Array) or (not x.committed and next(iter(x.devices())).platform == "cpu")
        xp: Any = np if is_on_host else jnp
        flat = xp.asarray(x).reshape(math.prod(old), *x.shape[len(old) :])[: math.prod(new)]
        if len(flat) < math.prod(new):
            flat = xp.concatenate([flat, xp.zeros((math.prod(new) - len(flat), *flat.shape[1:]), x.dtype)])
        return flat.reshape((*new, *flat.shape[1:]))

    return jax.device_put(jax.tree.map(restack, tree))


def over_items(function: Callable[..., Tree], ndim: int) -> Callable[..., Tree]:
    """A function of one item, mapped over `ndim` leading axes at once. This one can be differentiated."""
    return functools.reduce(lambda mapped, _: jax.vmap(mapped), range(ndim), function)


def in_tiles(
    function: Callable[[Any], Tree], inputs: Any, ndim: int, size: Callable[[Plan], int], plan: Plan | None = None
) -> Tree:
    """`over_batch` for a function of a flat stack, which takes as many items at a time as the platform's plan says."""
    return over_batch(
        lambda flat: by_size(functools.partial(map_tiles, function, flat), size, batch_size(flat), plan), inputs, ndim
    )


def in_lanes(
    function: Callable[[Any], Tree], inputs: Any, ndim: int, pairs: tuple[int, ...], plan: Plan | None = None
) -> Tree:
    """`in_tiles` for a function that takes and gives the batch last. `pairs` is the shape of one matrix's entries."""

    def tile(items: Any) -> Tree:
        return lanes_first(function(lanes_last(items)), batch_size(items))

    return in_tiles(tile, inputs, ndim, lambda plan: plan.lanes(pairs), plan)


def for_each(function: Callable[[Any], Tree], inputs: Any, ndim: int, entries_each: int) -> Tree:
    """`in_tiles` for a function of one item, whose largest array has this many entries."""

    def tile(items: Any) -> Tree:
        if batch_size(items) == 1:  # spared the masking that vmap adds to loops
            return lanes_first(function(lanes_last(items)), 1)
        return jax.vmap(function)(items)

    return in_tiles(tile, inputs, ndim, lambda plan: plan.tile(entries_each))


def search(function: Callable[..., Tree], *inputs: Any) -> Tree:
    """Call a function of one item that loops or sorts, and has no derivative.

    Under `jax.vmap` the items then go in tiles, each device's apart: JAX cannot map such loops over a sharded axis.
    """
    return for_each(lambda item: function(*item), inputs, 0, jax.tree.leaves(inputs)[0].size)


def for_each_with_key(
    function: Callable[[Array, Any], Tree], key: Array, inputs: Any, batch_shape: tuple[int, ...], entries_each: int
) -> Tree:
    """`for_each` for a random function. Each item gets a key of its own."""
    kind, keys = jax.random.key_impl(key), jax.random.key_data(jax.random.split(key, batch_shape))

    def with_key(item: tuple[Any, Array]) -> Tree:
        return function(jax.random.wrap_key_data(item[1], impl=kind), item[0])

    return for_each(with_key, (inputs, varying_like(keys, inputs)), len(batch_shape), entries_each)


def _shardings(*trees: Any) -> list[NamedSharding]:
    """Of the arrays that are split over explicit mesh axes."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array)]
    return [sharding for sharding in shardings if any(axis is not None for axis in sharding.spec)]


def _is_sharded(*trees: Any) -> bool:
    return bool(_shardings(trees))


def _batch_sharding(tree: Any, ndim: int) -> NamedSharding:
    """That of the first array whose batch is split."""
    candidates = [NamedSharding(x.mesh, PartitionSpec(*tuple(x.spec)[:ndim])) for x in _shardings(tree)]
    return max(candidates, key=lambda sharding: any(axis is not None for axis in sharding.spec))


def has_explicit_mesh(*trees: Any) -> bool:
    """Whether an array may be sharded. Inside `vmap` its type does not show how the mapped axis is."""
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in jax.tree.leaves(trees) if isinstance(x, Array))


@functools.partial(compiled, static_argnums=1)
def shard_alike(tree: Tree, ndim: int) -> Tree:
    """Arrays with `ndim` batch axes, split over the devices in one way, with each matrix whole on its device.

    Under `vmap` all come out mapped if one is, since JAX cannot index a shared array by a sharded one, or the reverse.
    """
    if _is_sharded(tree):
        tree = jax.sharding.reshard(tree, _batch_sharding(tree, ndim))
    anything = functools.reduce(jnp.logical_or, [jnp.where(False, x != 0, False).any() for x in jax.tree.leaves(tree)])
    return jax.tree.map(lambda x: jnp.where(anything, x, x), tree)


def _on_each_device(function: Callable[[Any], Tree], inputs: Any, ndim: int) -> Tree:
    """Where the types say how the batch is sharded, give each device its own part."""
    if not _is_sharded(inputs):
        return function(inputs)
    sharding = _batch_sharding(inputs, ndim)
    local = jax.shard_map(
        function, mesh=sharding.mesh, in_specs=(sharding.spec,), out_specs=sharding.spec, check_vma=False
    )
    return local(jax.sharding.reshard(inputs, sharding))


def _in_fixed_chunks(function: Callable[[Any], Tree], inputs: Any) -> Tree:
    """For a stack of symbolic length, under `jax.export`. The last chunk is filled up with the last item."""
    entries_each = max(math.prod(x.shape[1:]) for x in jax.tree.leaves(inputs))
    size, count = max(1, min(_CHUNK_ITEMS, _CHUNK_ENTRIES // entries_each)), batch_size(inputs)

    def step(index: Array, outputs: Tree) -> Tree:
        items = index * size + jnp.arange(size)
        chunk = function(jax.tree.map(lambda x: x.at[items].get(mode="clip"), inputs))
        return jax.tree.map(lambda x, part: x.at[items].set(part, mode="drop"), outputs, chunk)

    return lax.fori_loop(0, jnp.asarray((count + size - 1) // size), step, blank_outputs(function, inputs, size))


def batch_size(inputs: Any) -> int:
    return jax.tree.leaves(inputs)[0].shape[0]


def blank_outputs(function: Callable[[Any], Tree], inputs: Any, size: int) -> Tree:
    """Zeros for what `function`, taking `size` items at a time, returns over the whole batch."""
    tile = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(size, *x.shape[1:])), inputs)
    shapes = jax.eval_shape(function, tile)
    return jax.tree.map(lambda x: jnp.zeros((batch_size(inputs), *x.shape[1:]), x.dtype), shapes)


def map_tiles(function: Callable[[Any], Tree], inputs: Any, size: int) -> Tree:
    """Apply a batched function to `size` items at a time. The last tile overlaps the one before it."""
    if size >= batch_size(inputs):
        return function(inputs)
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def step(index: Array, outputs: Tree) -> Tree:
        start = jnp.minimum(index * size, batch_size(inputs) - size)
        tile = function(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False), inputs)
        )
        put = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(put, outputs, tile)

    return repeat(-(-batch_size(inputs) // size), step, blank_outputs(function, inputs, size), reads=inputs)


def lanes_last(tree: Tree) -> Tree:
    """Move the batch axis to the end, where it fills the vector lanes. A single matrix goes without one."""
    return jax.tree.map(
        lambda x: lax.squeeze(x, (0,)) if len(x) == 1 else lax.transpose(x, (*range(1, x.ndim), 0)), tree
    )


def lanes_first(tree: Tree, size: int) -> Tree:
    """The inverse of `lanes_last` for a batch of this size."""
    return jax.tree.map(
        lambda x: lax.expand_dims(x, (0,)) if size == 1 else lax.transpose(x, (x.ndim - 1, *range(x.ndim - 1))), tree
    )
