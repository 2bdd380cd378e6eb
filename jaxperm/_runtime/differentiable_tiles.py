"""Tiles that JAX can differentiate, and that leave a batch on automatic mesh axes where it is."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._runtime.batching import batch_size, over_items, with_batch_last
from jaxperm._runtime.platforms import MAX_REDUCED_WIDTH
from jaxperm._runtime.sharding import automatic_shards, has_explicit_mesh
from jaxperm._runtime.trees import map_arrays

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")

# Up to here a whole stack is up to three times as fast as tiles, which the backward pass has to compute again. Beyond,
# what it stores outgrows the cache. Chosen on Gaussian stacks from 9 × 9 to 100 × 100, on the oldest and newest jax.
_MAX_UNTILED_ENTRIES = 2**18
_TILE_ENTRIES = 2**17  # enough for XLA to spread each kernel over the cores
_LEAST_SLOTS = 40  # fewer matrices side by side leave the vector registers half empty, so they go one by one


def in_differentiable_tiles(
    function: Callable[[Inputs], Outputs],
    inputs: Inputs,
    ndim: int,
    footprint: tuple[int, ...],
) -> Outputs:
    """`in_tiles_batch_last` for a function that JAX may differentiate. Only a large stack on the CPU is cut up."""
    if not can_tile(inputs, ndim):
        return over_items(function, ndim)(inputs)

    whole = with_batch_last(function)

    def run(stack: Inputs) -> Outputs:
        size = _tile_size(batch_size(stack), footprint)
        if size >= batch_size(stack):
            return whole(stack)
        tiled = functools.partial(in_rematerialised_tiles, whole, size=size)
        outputs: Outputs = lax.platform_dependent(stack, cpu=tiled, default=whole)
        return outputs

    return over_local_stacks(run, inputs, ndim)


def _tile_size(count: int, footprint: tuple[int, ...]) -> int:
    """On the CPU."""
    entries = math.prod(footprint)
    widest = MAX_REDUCED_WIDTH // math.prod(footprint[1:])
    if count <= min(_MAX_UNTILED_ENTRIES // entries, widest):
        return count
    most = min(_TILE_ENTRIES // entries, widest)
    return math.ceil(count / math.ceil(count / most)) if most >= _LEAST_SLOTS else 1


def can_tile(inputs: object, ndim: int) -> bool:
    """Whether `over_local_stacks` can take these: tiles need a known length, and no explicit sharding."""
    count = math.prod(jax.tree.leaves(inputs)[0].shape[:ndim])
    return not jax.export.is_symbolic_dim(count) and count > 1 and not has_explicit_mesh(inputs)


def over_local_stacks(function: Callable[[Inputs], Outputs], inputs: Inputs, ndim: int) -> Outputs:
    """Call `function` on stacks that no device's part of the batch divides, and give the outputs the batch's axes.

    Nothing tells how a batch is sharded over automatic axes, and XLA gathers one that is merged or cut across its
    shards. So each axis is split into as many parts as it could have shards, and the parts are mapped over.
    """
    shape = jax.tree.leaves(inputs)[0].shape[:ndim]
    parts = [math.gcd(size, automatic_shards()) for size in shape]
    lengths = [size // count for size, count in zip(shape, parts, strict=True)]
    mapped = [count for count in parts if count > 1]

    def split(x: Array) -> Array:
        item = x.shape[ndim:]
        interleaved = x.reshape(*(size for pair in zip(parts, lengths, strict=True) for size in pair), *item)
        return jnp.moveaxis(interleaved, range(0, 2 * ndim, 2), range(ndim)).reshape(*mapped, math.prod(lengths), *item)

    def join(x: Array) -> Array:
        item = x.shape[len(mapped) + 1 :]
        interleaved = jnp.moveaxis(x.reshape(*parts, *lengths, *item), range(ndim), range(0, 2 * ndim, 2))
        return interleaved.reshape(*shape, *item)

    outputs: Outputs = over_items(function, len(mapped))(map_arrays(split, inputs))
    return map_arrays(join, outputs)


def in_rematerialised_tiles(function: Callable[[Inputs], Outputs], stack: Inputs, size: int) -> Outputs:
    """Apply a batched function to `size` items at a time. The backward pass computes each tile again."""
    count = batch_size(stack)
    tiles = math.ceil(count / size)

    def split(x: Array) -> Array:
        filler = jnp.broadcast_to(lax.stop_gradient(x[:1]), (tiles * size - count, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(tiles, size, *x.shape[1:])

    outputs: Outputs = lax.map(jax.checkpoint(function), map_arrays(split, stack))
    return map_arrays(lambda x: x.reshape(tiles * size, *x.shape[2:])[:count], outputs)
