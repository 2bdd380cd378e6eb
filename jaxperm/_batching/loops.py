"""Control flow that also works under `shard_map`, where a carry must vary over the same devices as what it reads."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def varying_like(tree: Tree, others: Any) -> Tree:
    """Under `shard_map`, mark `tree` as varying over all the devices that it or `others` vary over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    varying = jnp.stack([jnp.zeros_like(x, bool, shape=()) for x in jax.tree.leaves((others, tree))]).any()
    return jax.tree.map(lambda x: jnp.where(varying, x, x), tree)


def while_loop(unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree, *, reads: Any) -> Tree:
    """Loop while anything is `unfinished`. The step reads the arrays in `reads`, and the start may hold constants.

    On an accelerator the host waits for the device at each trip, so prefer `repeat`.
    """
    return lax.while_loop(
        lambda state: count_of(unfinished(state)) > 0,
        lambda state: varying_like(step(state), reads),
        varying_like(start, reads),
    )


def count_of(flags: Array) -> Array:
    return flags.sum(dtype=jnp.int32)


def repeat(count: int, step: Callable[[Array, Tree], Tree], start: Tree, *, reads: Any, unroll: bool = False) -> Tree:
    """A loop of a fixed length, in the manner of `while_loop`."""

    def body(state: tuple[Array, Tree], _: None) -> tuple[tuple[Array, Tree], None]:
        return (state[0] + 1, varying_like(step(*state), reads)), None

    if count == 0:  # which `scan` refuses under `disable_jit`
        return start
    return lax.scan(body, (jnp.int32(0), varying_like(start, reads)), length=count, unroll=unroll)[0][1]


def only_if(condition: Array, step: Callable[[Tree], Tree], state: Tree, *, reads: Any) -> Tree:
    """`step(state)` if the condition holds, else `state`."""
    state = varying_like(state, reads)
    return lax.cond(condition, lambda state: varying_like(step(state), state), lambda state: state, state)


@jax.custom_batching.custom_vmap
def all_of(flags: Array) -> Array:
    """Over the axes that `vmap` adds too. A `cond` on it stays a branch, where a mapped one could not be transposed."""
    return flags.all()


@all_of.def_vmap
def _all_of_mapped(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return all_of(flags), False


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)
