"""Plain operations of the frontier sum, in the forms that XLA runs fastest."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._runtime.trees import Tree, map_arrays

IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def slice_at(tree: Tree, index: Array) -> Tree:
    """`x[index]` of each array, for one non-negative index. An index beyond the end gives the last entry."""
    return map_arrays(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), tree)


def materialise(x: Array) -> Array:
    """Finite `x`, computed once. XLA repeats a cheap result in every loop that reads it, but not a quotient.

    On `snapshots` at n = 40 this gains 1.4 times on jax 0.7.2, 1.2 on 0.10.2, and nothing on 0.12.1.
    """
    return x / (1 + 0 * x)


def materialise_index(index: Array) -> Array:
    """`materialise` for whole numbers up to 2^24."""
    return materialise(index.astype(jnp.float32)).astype(jnp.int32)
