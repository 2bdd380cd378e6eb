"""A pool of lanes that works through a queue: a lane that has finished takes the next item, and waits for no other."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.loops import count_of, only_if, while_loop
from jaxperm._batching.plans import WIDE_ENTRIES
from jaxperm._batching.stacks import lanes_first, lanes_last

State = TypeVar("State")
Tree = TypeVar("Tree")

# A refill costs about a round, for one lane as for all, so it waits until this share of the busy lanes has stopped.
# Chosen on `trained`, `clouds` and `planted` at n = 20.
_SHARE_TO_REFILL = 0.3
_NARROWING = 4


def work_through(
    advance: Callable[[Any, State, Array, Array, Array], tuple[State, Array, Tree]],
    blank: Callable[[Any], State],
    inputs: Any,
    outputs: Tree,
    pending: Array,
    size: int,
) -> Tree:
    """Replace the outputs of the `pending` items of a stack, holding `size` of them at a time.

    `advance(items, state, fresh, occupied, has_queue)` does some work on the lanes, and gives their next state, which
    of them have finished, and their outputs. It starts the `fresh` lanes anew. `blank(items)` is a state of the right
    shapes. Both take and give the batch last.
    """
    batch, count = len(pending), count_of(pending)

    def fetch(items: Array) -> Any:
        return lanes_last(inputs if batch == 1 else jax.tree.map(lambda x: x.at[items].get(mode="clip"), inputs))

    def drain(outputs: Tree) -> Tree:
        queue = _indices_of(pending)

        def trip(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, items, vacant, taken, outputs = carry
            places = taken + _running_count(vacant)
            items, taken = jnp.where(vacant, queue.at[places - 1].get(mode="fill", fill_value=batch), items), places[-1]
            state, finished, results = advance(fetch(items), state, *lanes_last((vacant, items < batch)), taken < count)
            finished, results = lanes_first((finished, results), size)
            if batch > 1:
                target = jnp.where(finished, items, batch)
                results = jax.tree.map(lambda x, part: x.at[target].set(part, mode="drop"), outputs, results)
            return state, items, finished | (items == batch), taken, results

        items = jnp.zeros(size, jnp.int32)
        start = (blank(fetch(items)), items, jnp.ones(size, bool), jnp.int32(0), outputs)
        return while_loop(lambda carry: (carry[3] < count) | ~carry[2], trip, start, reads=inputs)[4]

    return only_if(count > 0, drain, outputs, reads=inputs)


def keep_busy(
    step: Callable[[Any, State], State], is_busy: Callable[[State], Array], fixed: Any, state: State, has_queue: Any
) -> State:
    """Repeat `step(fixed, state)` on a tile until no lane is busy, or enough have stopped to refill from the queue.

    A wide tile is not refilled. Its busy lanes are gathered into ever narrower tiles, so that the rest cost nothing.
    """
    lanes = is_busy(state).size
    is_wide = lanes >= _NARROWING and max(x.size for x in jax.tree.leaves(state)) > WIDE_ENTRIES
    left = lanes // _NARROWING if is_wide else has_queue * (1 - _SHARE_TO_REFILL) * count_of(is_busy(state))
    state = while_loop(
        lambda state: count_of(is_busy(state)) > left, lambda state: step(fixed, state), state, reads=fixed
    )
    if not is_wide:
        return state

    def narrow(state: State) -> State:
        chosen = jnp.argsort(~is_busy(state))[: lanes // _NARROWING]
        own, part = jax.tree.map(lambda x: x[..., chosen], (fixed, state))
        done = keep_busy(step, is_busy, own, part, has_queue=False)
        return jax.tree.map(lambda x, part: x.at[..., chosen].set(part, unique_indices=True), state, done)

    return while_loop(is_busy, narrow, state, reads=fixed)  # once at most; a `cond` would copy the state


def _running_count(flags: Array) -> Array:
    """`cumsum` is five kernels on the CPU."""
    if len(flags) > 64:
        return jnp.cumsum(flags, dtype=jnp.int32)
    places = jnp.arange(len(flags))
    return jax.vmap(count_of)((places[:, None] >= places) & flags)


def _indices_of(flags: Array) -> Array:
    """In order, and then the length of `flags`, which is no index."""
    return lax.sort(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags)))
