"""Sharded arrays: the batch is split, and each matrix is whole on its device."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Tree = TypeVar("Tree")


def has_explicit_mesh(*trees: object) -> bool:
    """Whether an array may be sharded. Inside `vmap` its type does not show how the mapped axis is."""
    return any(sharding.mesh.explicit_axes for sharding in _shardings(trees))


def automatic_shards() -> int:
    """A multiple of the number of shards that XLA may give an axis, without its type saying so."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() if mesh.empty else math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


@functools.partial(compiled, static_argnums=1)
def shard_alike(tree: Tree, ndim: int) -> Tree:
    """Arrays with `ndim` batch axes, all split over the devices in one way.

    Under `vmap` all come out mapped if one is, since JAX cannot index a shared array by a sharded one, or the reverse.
    """
    if (sharding := _batch_sharding(tree, ndim)) is not None:
        tree = jax.sharding.reshard(tree, sharding)
    return map_arrays(lambda x: mapped_like(x, tree, ndim), tree)


def mapped_like(x: Array, others: object, ndim: int) -> Array:
    """On an explicit mesh, `vmap` maps the result and its cotangent wherever it maps `others`. XLA folds this away."""
    if not has_explicit_mesh(x, others):
        return x
    flags = [jnp.where(False, other != 0, False).any(range(ndim, other.ndim)) for other in jax.tree.leaves(others)]
    depends_on_all = functools.reduce(jnp.logical_or, flags)
    return jnp.where(jnp.expand_dims(depends_on_all, range(ndim, x.ndim)), jnp.zeros_like(x), x)


def on_each_device(function: Callable[[Inputs], Outputs], inputs: Inputs, ndim: int) -> Outputs:
    """Where the types say how the batch is sharded, give each device its own part."""
    sharding = _batch_sharding(inputs, ndim)
    if sharding is None:
        return function(inputs)
    spec = sharding.spec
    local = jax.shard_map(function, mesh=sharding.mesh, in_specs=(spec,), out_specs=spec, check_vma=False)
    return local(jax.sharding.reshard(inputs, sharding))


def _shardings(tree: object) -> list[NamedSharding]:
    return [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]


def _is_split(sharding: NamedSharding) -> bool:
    return any(axis is not None for axis in sharding.spec)


def _batch_sharding(tree: object, ndim: int) -> NamedSharding | None:
    """That of the first array whose batch is split. It is replicated if only other axes are, and None if none is."""
    split = filter(_is_split, _shardings(tree))
    of_batches = [NamedSharding(x.mesh, PartitionSpec(*tuple(x.spec)[:ndim])) for x in split]
    return max(of_batches, key=_is_split, default=None)
