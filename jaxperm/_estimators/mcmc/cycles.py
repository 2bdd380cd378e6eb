"""One step of a Markov chain on the matchings of one matrix. With B the beliefs and W the weights:

1. Every row i draws an alternative a to its column p, with the probability B_ia / (1 − B_ip). An unmatched row has a
   private column, whose weight of being free is 1.
2. Each row points to the row that has its alternative. Each component of this graph is a cycle with trees on it, or a
   tree whose root is a free column.
3. If a row moves to its alternative, the joint probability of the matching and the alternatives is multiplied by
   g_ia / g_ip, where g = W / (B (1 − B)). Each cycle flips with the odds that those factors multiply to.
4. Each tree chooses which of its columns is to be free. The odds of a column are the product of the factors on its path
   to the root, times its weight of being free. The rows on that path move.

This is a Gibbs step, so it keeps the true distribution whatever the beliefs are. Good beliefs make the odds nearly
even. All components move at once, and pointer doubling finds them in log n rounds, so a step costs O(n log n).

Each copy of a column is a column of its own. The copies can be too many to list, so they share the slots of a hash
table. A row that meets a collision sits the step out. That keeps the distribution too, since a move swaps a row's two
copies, and so changes no collision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.mcmc.choices import Choices, draw_alternatives
from jaxperm._problem.layouts import gather, is_best_of_group, scatter
from jaxperm._runtime.loops import repeat, select, while_loop
from jaxperm._runtime.trees import map_arrays

_SLOTS_PER_ROW = 4


class State(NamedTuple):
    choice: Array  # (chains, n) each row's place in `Choices`
    copy: Array | None  # (chains, n) which copy of its column it has; None without counts


class _Graph(NamedTuple):
    """Over the rows of all chains, and then one node at which every path to a free column ends."""

    target: Array  # (nodes,) the node that each points to
    label: Array  # (nodes,) the least number on the way there. Those of free columns come before those of rows
    log_odds: Array  # (nodes,) of moving all rows on the way there


def initial_state(choices: Choices, choice: Array, chains: int) -> State:
    """From `(n,)` choices. The rows of one column take its first copies."""
    state = State(choice, None)
    if choices.counts is not None:
        cols = gather(choices.col, choice)
        order = jnp.argsort(cols)
        rank = jnp.arange(len(cols)) - jnp.searchsorted(cols[order], cols[order])
        state = State(choice, jnp.zeros_like(choice).at[order].set(rank.astype(jnp.int32)))
    return map_arrays(lambda x: jnp.broadcast_to(x, (chains, len(x))), state)


def step(key: Array, choices: Choices, state: State) -> State:
    shape, size = state.choice.shape, state.choice.size
    uniforms = jax.random.uniform(key, (3 if state.copy is None else 4, *shape), choices.log_gain.dtype)
    noise = -jnp.log(-jnp.log(jnp.maximum(uniforms[:2].reshape(2, size), 2.0**-25)))  # Gumbel's
    proposed = _propose(choices, state, uniforms[2:])
    graph, slots = _link(choices, state, proposed)
    ends, rounds = _follow(graph)

    # Each component has one first row. By the Gumbel-max trick, a tree's best row then competes with its root.
    label = ends.label[:-1]
    is_in_tree = label < slots
    path_odds = ends.log_odds[:-1] + gather(choices.log_free, gather(choices.col, state.choice.ravel())) + noise[0]
    is_least_of_cycle = gather(ends.label, graph.target[:-1]) == slots + jnp.arange(size, dtype=jnp.int32)
    is_first = jnp.where(is_in_tree, is_best_of_group(path_odds, label, slots + size), is_least_of_cycle)
    may_move = _reached(graph.target, is_first, rounds)

    if_first = jnp.where(is_in_tree, path_odds, noise[0]) - noise[1]
    terms = jnp.where(is_first, if_first, 0) + jnp.where(may_move & ~is_in_tree, graph.log_odds[:-1], 0)
    moves = may_move & (gather(scatter("add", 0, slots + size, label, terms), label) > 0)
    return select(moves.reshape(shape), proposed, state)


def _propose(choices: Choices, state: State, uniforms: Array) -> State:
    choice = draw_alternatives(choices, state.choice, uniforms[0])
    if choices.counts is None or state.copy is None:
        return State(choice, None)
    count = gather(choices.counts, gather(choices.col, choice))
    is_same_col = choice == state.choice
    options = jnp.maximum(count - is_same_col, 1)
    copy = jnp.minimum((uniforms[1] * options).astype(jnp.int32), options - 1)
    return State(choice, jnp.where(is_same_col, state.copy + 1 + copy, copy) % count)


def _link(choices: Choices, state: State, proposed: State) -> tuple[_Graph, int]:
    """The graph, and how many slots there are for the columns. The private ones come last."""
    (chains, n), m = state.choice.shape, len(choices.log_free) - 1
    rows = jnp.arange(chains * n, dtype=jnp.int32)
    own, other = map_arrays(jnp.ravel, (state, proposed))
    cols = gather(choices.col, jnp.stack([own.choice, other.choice]))
    slots_each = m if own.copy is None else m + _SLOTS_PER_ROW * n
    first_slot, private_slot = rows // n * slots_each, chains * slots_each + rows
    slots = chains * (slots_each + n)

    if choices.counts is None or own.copy is None or other.copy is None:
        slot, sits_out = jnp.where(cols < m, first_slot + cols, private_slot), jnp.zeros_like(rows, bool)
    else:
        number = gather(jnp.cumsum(choices.counts) - choices.counts, cols) + jnp.stack([own.copy, other.copy])
        slot = jnp.where(cols < m, first_slot + number % slots_each, private_slot)
        holder = gather(scatter("max", 0, slots, slot.ravel(), number.ravel()), slot)
        has_collided = (holder != number) & (cols < m)
        slot, sits_out = jnp.where(has_collided, private_slot, slot), has_collided.any(0)

    end = len(rows)
    target = jnp.where(sits_out, rows, gather(scatter("min", end, slots, slot[0], rows), slot[1]))
    log_odds = gather(choices.log_gain, other.choice) - gather(choices.log_gain, own.choice)
    log_odds -= jnp.where(target == end, gather(choices.log_free, cols[1]), 0)
    log_odds = jnp.where(target == rows, -jnp.inf, log_odds)
    label = jnp.where(target == end, slot[1], slots + rows)
    return _Graph(_append(target, end), _append(label, slots + end), _append(log_odds, 0)), slots


def _follow(graph: _Graph) -> tuple[_Graph, Array]:
    """Double the pointers until no label changes. Also how many rounds changed some."""

    def double(last: tuple[_Graph, Array, Array]) -> tuple[_Graph, Array, Array]:
        graph, rounds, _ = last
        target, label, log_odds = (gather(x, graph.target) for x in graph)
        doubled = _Graph(target, jnp.minimum(graph.label, label), graph.log_odds + log_odds)
        return doubled, rounds + 1, (label < graph.label).any()

    ends, rounds, _ = while_loop(lambda last: last[2], double, (graph, jnp.int32(-1), jnp.bool_(True)), reads=graph)
    return ends, rounds


def _reached(target: Array, is_first: Array, rounds: Array) -> Array:
    """The rows that the first ones lead to, and those themselves."""

    def double(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        target, is_reached = last
        return gather(target, target), is_reached | scatter("max", 0, len(target), target, is_reached)

    _, is_reached = repeat(rounds, double, (target, _append(is_first.astype(jnp.int32), 0)), reads=(target, is_first))
    return is_reached[:-1] > 0


def _append(array: Array, value: float) -> Array:
    return jnp.pad(array, (0, 1), constant_values=value)
