"""Reductions with several results, which read their terms once and compile to one kernel."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")
Pair = tuple[Array, Array]


def reduce_together(merge: Callable[[Tree, Tree], Tree], terms: Tree, starts: object, axes: Sequence[int]) -> Tree:
    """`lax.reduce` for terms that broadcast against the first of them, and a like tree of numbers to start from."""
    first = jax.tree.leaves(terms)[0]
    # Under `vmap` over an explicit mesh axis, XLA would gather all terms if one of them were constant.
    terms = jax.tree.map(lambda x: jnp.where(True, x, first), terms)
    starts = jax.tree.map(lambda x: jnp.full_like(first, x, shape=()), starts)
    reduced: Tree = lax.reduce(terms, starts, merge, axes)
    return reduced


def reduce_as_complex(
    merge: Callable[[Pair, Pair], Pair], terms: Pair, starts: tuple[float, float], axes: Sequence[int]
) -> Pair:
    """`reduce_together` for two real arrays, on an accelerator.

    There XLA may lay out two results differently from what reads them, and then transposes each in a kernel of its own.
    """

    def merge_parts(a: Array, b: Array) -> Array:
        return lax.complex(*merge((a.real, a.imag), (b.real, b.imag)))

    reduced = reduce_together(merge_parts, lax.complex(*terms), complex(*starts), axes)
    return reduced.real, reduced.imag
