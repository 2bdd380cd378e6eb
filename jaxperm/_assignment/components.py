"""The connected blocks of one matrix, by hooking and pointer jumping (Shiloach and Vishkin, 1982)."""

import jax.numpy as jnp
from jax import Array

from jaxperm._problem.layouts import Layout, gather
from jaxperm._problem.problem import COLS, ROWS
from jaxperm._runtime.loops import while_loop


def connected_blocks(layout: Layout, is_linked: Array) -> tuple[Array, Array]:
    """A label below n + m for each row and each column. Lines have the same one if marked pairs connect them."""
    n, m = layout.shape

    def largest_neighbour(labels: Array, side: int) -> Array:
        return layout.max(jnp.where(is_linked, layout.broadcast(labels, 1 - side), 0), side)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, _ = state
        seen = jnp.concatenate([largest_neighbour(last[n:], ROWS), largest_neighbour(last[:n], COLS)])
        hooked = jnp.maximum(last.at[last].max(seen), seen)
        labels = gather(hooked, hooked)
        return labels, labels != last

    start = jnp.arange(n + m, dtype=jnp.int32), jnp.ones(n + m, bool)
    labels, _ = while_loop(lambda state: state[1], step, start, reads=(layout, is_linked))
    return labels[:n], labels[n:]
