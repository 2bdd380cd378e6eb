"""A pool of lanes that works through a queue: a lane that has finished takes the next item, and waits for no other."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import only_if, while_loop
from jaxperm._batching.stacks import lanes_first, lanes_last

State = TypeVar("State")
Tree = TypeVar("Tree")


def work_through(
    advance: Callable[[Any, State, Array, Array], tuple[State, Array, Tree]],
    blank: Callable[[Any], State],
    inputs: Any,
    outputs: Tree,
    pending: Array,
    size: int,
) -> Tree:
    """Replace the outputs of the `pending` items of a stack, holding `size` of them at a time.

    `advance(items, state, fresh, occupied)` does some work on the lanes, and gives their next state, which of them
    have finished, and their outputs. It starts the `fresh` lanes anew. `blank(items)` is a state of the right shapes.
    Both take and give the batch last.
    """
    batch, count = len(pending), pending.sum(dtype=jnp.int32)

    def fetch(items: Array) -> Any:
        return lanes_last(inputs if batch == 1 else jax.tree.map(lambda x: x.at[items].get(mode="clip"), inputs))

    def drain(outputs: Tree) -> Tree:
        queue = lax.sort(jnp.where(pending, jnp.arange(batch, dtype=jnp.int32), batch))  # `batch` is no item
        before = jnp.tri(size, k=-1, dtype=bool) if size <= 64 else None

        def trip(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, items, vacant, taken, outputs = carry
            # A running sum is several kernels on the CPU.
            rank = jnp.cumsum(vacant) - 1 if before is None else (before & vacant).sum(1)
            items = jnp.where(vacant, queue.at[taken + rank].get(mode="fill", fill_value=batch), items)
            state, finished, results = advance(fetch(items), state, *lanes_last((vacant, items < batch)))
            finished, results = lanes_first((finished, results), size)
            if batch > 1:
                target = jnp.where(finished, items, batch)
                results = jax.tree.map(lambda x, part: x.at[target].set(part, mode="drop"), outputs, results)
            return state, items, finished | (items == batch), taken + vacant.sum(dtype=jnp.int32), results

        items = jnp.zeros(size, jnp.int32)
        start = (blank(fetch(items)), items, jnp.ones(size, bool), jnp.int32(0), outputs)
        return while_loop(lambda carry: (carry[3] < count) | ~carry[2].all(), trip, start, reads=inputs)[4]

    return only_if(count > 0, drain, outputs, reads=inputs)
