"""Control flow that also works under `shard_map`, where a carry must vary over the same devices as what it reads.

So each function takes `reads`: the arrays that its step closes over. The start may then hold constants.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def while_loop(
    unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree, *, reads: object
) -> Tree:
    """Loop while any flag of `unfinished` is set. On an accelerator the host waits at each trip, so prefer `repeat`."""
    return lax.while_loop(
        lambda state: any_of(unfinished(state)),
        lambda state: varying_like(step(state), reads),
        varying_like(start, reads),
    )


def repeat(count: int | Array, step: Callable[[Array, Tree], Tree], start: Tree, *, reads: object) -> Tree:
    """`step(index, state)` a number of times. If that number is an array, an accelerator waits as in `while_loop`."""

    def body(carry: tuple[Array, Tree], _: None) -> tuple[tuple[Array, Tree], None]:
        index, state = carry
        return (index + 1, varying_like(step(index, state), reads)), None

    if isinstance(count, Array):
        first = jnp.int32(0), start
        return while_loop(lambda x: x[0] < count, lambda x: body(x, None)[0], first, reads=(reads, count))[1]
    if count == 0:  # which `scan` refuses under `disable_jit`
        return start
    (_, last), _ = lax.scan(body, (jnp.int32(0), varying_like(start, reads)), length=count)
    return last


def only_if(condition: Array, step: Callable[[Tree], Tree], state: Tree, *, reads: object) -> Tree:
    """`step(state)` if the condition holds, else `state`."""
    state = varying_like(state, reads)
    result: Tree = lax.cond(condition, lambda state: varying_like(step(state), state), lambda state: state, state)
    return result


def update_where(flags: Array, step: Callable[[Tree], Tree], state: Tree, *, reads: object) -> Tree:
    """`step(state)` for the matrices of a tile whose flag is set. A lone one branches, which spares it a copy."""
    return select(flags, step(state), state) if flags.ndim else only_if(flags, step, state, reads=reads)


def select_active(is_active: Array, new: Tree, old: Tree) -> Tree:
    """`select` inside a loop or a branch that runs only while some matrix is active. A lone one therefore is."""
    return select(is_active, new, old) if is_active.ndim else new


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two trees."""
    selected: Tree = jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)
    return selected


def any_of(flags: Array) -> Array:
    return _reduce_in_one_kernel(jnp.logical_or, flags)


def count_of(flags: Array) -> Array:
    return _reduce_in_one_kernel(jnp.add, flags.astype(jnp.int32))


def _reduce_in_one_kernel(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """The CPU's compiler cuts a long reduction into three kernels, unless it has two results that need each other."""

    def crosswise(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return combine(first[0], second[1]), combine(first[1], second[0])

    zero = jnp.zeros_like(terms, shape=())
    return jnp.asarray(lax.reduce((terms, terms), (zero, zero), crosswise, range(terms.ndim))[0])


@jax.custom_batching.custom_vmap
def all_of(flags: Array) -> Array:
    """Over the axes that `vmap` adds too. A `cond` on it stays a branch, where a mapped one could not be transposed."""
    return flags.all()


@all_of.def_vmap
def _all_of_mapped(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return all_of(flags), False


def varying_like(tree: Tree, others: object) -> Tree:
    """Under `shard_map`, mark `tree` as varying over all the devices that it or `others` vary over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    varying = jnp.stack([jnp.zeros_like(x, bool, shape=()) for x in jax.tree.leaves((others, tree))]).any()
    marked: Tree = jax.tree.map(lambda x: jnp.where(varying, x, x), tree)
    return marked
