"""Continuous batching: a tile has a fixed number of slots, and one whose item has finished takes the next in the queue.

Matrices need very different numbers of sweeps, so a plain tile would spend most of its time waiting for its slowest.
An accelerator's tile is too wide to refill, and is compacted instead: its busy slots move into ever narrower tiles.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._runtime.batching import batch_first, batch_last
from jaxperm._runtime.loops import count_of, only_if, while_loop
from jaxperm._runtime.platforms import WIDE_ENTRIES
from jaxperm._runtime.trees import map_arrays

Tasks = TypeVar("Tasks")
State = TypeVar("State")
Results = TypeVar("Results")
Constants = TypeVar("Constants")

# A refill costs about an outer iteration, for one slot as for all, so it waits until this share of the busy slots has
# stopped. Chosen on `trained`, `clouds` and `planted` at n = 20.
_SHARE_TO_REFILL = 0.3
_COMPACTION_FACTOR = 4


class Slots(NamedTuple):
    """What the worker is told about its tile."""

    is_new: Array  # (slots,) the state is stale, and has to be initialised
    is_occupied: Array  # (slots,) False once the queue has run out
    has_queue: Array  # () whether more items wait


class _Queue(NamedTuple, Generic[State, Results]):
    state: State  # the worker's, with the slots last
    items: Array  # (slots,) each slot's index in the stack; the stack's length for none
    is_vacant: Array  # (slots,)
    taken: Array  # () how many items have left the queue
    results: Results  # (stack, ...)


def run_queue(
    work: Callable[[Tasks, State, Slots], tuple[State, Array, Results]],
    empty_state: Callable[[Tasks], State],
    tasks: Tasks,
    results: Results,
    is_pending: Array,
    size: int,
) -> Results:
    """Replace the results of the pending items of a stack, holding `size` of them at a time.

    `work(tasks, state, slots)` advances a tile. It gives the next state, which slots have finished, and their results.
    It and `empty_state` take and give the batch last.
    """
    length, count = len(is_pending), count_of(is_pending)

    def tasks_of(items: Array) -> Tasks:
        return batch_last(tasks if length == 1 else map_arrays(lambda x: x.at[items].get(mode="clip"), tasks))

    def store(results: Results, new: Results, items: Array) -> Results:
        """An unfinished item's results are replaced later."""
        if length == 1:
            return new
        if size == 1:  # a lone slot is never empty, and a slice compiles to less than a scatter
            return map_arrays(lambda x, part: lax.dynamic_update_slice_in_dim(x, part, items[0], 0), results, new)
        return map_arrays(lambda x, part: x.at[items].set(part, mode="drop"), results, new)

    def drain(results: Results) -> Results:
        waiting = lax.sort(jnp.where(is_pending, jnp.arange(length, dtype=jnp.int32), length))

        def refill_and_work(last: _Queue[State, Results]) -> _Queue[State, Results]:
            places = last.taken + jnp.cumsum(last.is_vacant, dtype=jnp.int32)
            items = jnp.where(last.is_vacant, waiting.at[places - 1].get(mode="fill", fill_value=length), last.items)
            taken = places[-1]
            slots = Slots(batch_last(last.is_vacant), batch_last(items < length), has_queue=taken < count)

            state, has_finished, new = work(tasks_of(items), last.state, slots)
            has_finished, new = batch_first((has_finished, new), size)
            return _Queue(state, items, has_finished | (items == length), taken, store(last.results, new, items))

        items = jnp.zeros(size, jnp.int32)
        first = _Queue(empty_state(tasks_of(items)), items, jnp.ones(size, bool), jnp.int32(0), results)
        return while_loop(
            lambda queue: (queue.taken < count) | ~queue.is_vacant, refill_and_work, first, reads=tasks
        ).results

    return only_if(count > 0, drain, results, reads=tasks)


def iterate_while_busy(
    step: Callable[[Constants, State], State],
    is_busy: Callable[[State], Array],
    constants: Constants,
    state: State,
    has_queue: Array | bool,
) -> State:
    """Repeat `step(constants, state)` on a tile until no slot is busy, or enough are free to refill."""

    def until_at_most(busy: Array | int, state: State) -> State:
        return while_loop(lambda x: count_of(is_busy(x)) > busy, lambda x: step(constants, x), state, reads=constants)

    narrower = is_busy(state).size // _COMPACTION_FACTOR
    is_wide = narrower > 0 and max(x.size for x in jax.tree.leaves(state)) > WIDE_ENTRIES
    if not is_wide:
        return until_at_most(has_queue * (1 - _SHARE_TO_REFILL) * count_of(is_busy(state)), state)

    def finish_in_narrower_tile(state: State) -> State:
        chosen = jnp.argsort(~is_busy(state))[:narrower]
        own_constants, own_state = map_arrays(lambda x: x[..., chosen], (constants, state))
        finished = iterate_while_busy(step, is_busy, own_constants, own_state, has_queue=False)
        return map_arrays(lambda x, part: x.at[..., chosen].set(part, unique_indices=True), state, finished)

    # This loop runs once at most. A `cond` would copy the state.
    return while_loop(is_busy, finish_in_narrower_tile, until_at_most(narrower, state), reads=constants)
