"""`jax.tree.map` with a type."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def map_arrays(function: Callable[..., ArrayLike], tree: Tree, *others: object) -> Tree:
    """`jax.tree.map` for a function that gives one array, so that the result has the first tree's type."""
    mapped: Tree = jax.tree.map(function, tree, *others)
    return mapped
