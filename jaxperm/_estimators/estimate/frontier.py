"""One random run of the sum over partial matchings, thinned to a fixed number of states.

A state is the set of open columns that are used, and carries the weight of all partial matchings that reach it. Each
step splits the states by the edge that they take, merges equal ones, and thins them without bias (Fearnhead and
Clifford, 2003). A pass back through the same steps gives the marginals.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.estimate.route import EDGES_PER_STEP, Steps
from jaxperm._runtime.loops import Tree, select, while_loop

_CHOICES = EDGES_PER_STEP + 1  # the last is to take none of the step's edges
# A used line rules out the choices that need it: its own edge for a column, and every edge for the row.
_IF_USED = np.vstack([~np.eye(EDGES_PER_STEP, _CHOICES, dtype=bool), np.arange(_CHOICES) == EDGES_PER_STEP])
# The record for the pass back. A longer route is cut into legs, and all but the last are walked twice.
TAPE_BYTES = 2**29
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Run(NamedTuple):
    log_values: Array  # for each block; -inf where every state died
    marginals: Array  # for each edge of each step
    left_free: Array  # for each line of each step: the probability that it is still free after the step
    was_thinned: Array  # for each block


class _States(NamedTuple):
    """The loop carries them split by the coming step's choices, or XLA would split them anew in every gather."""

    weight: Array  # (width,), or (choices, width) once split; 0 for an empty place
    names: tuple[Array, ...]  # likewise: the XOR of the random 64-bit names of the open lines that are used
    used: Array  # (width, words) a bit for each column
    is_placed: Array  # (width,) 1 where the current row is matched
    in_use: Array  # (width,) once split: a bit for each of the coming step's lines that is used
    exponent: Array  # the weights are short of a factor of 2 to this power, so rescaling rounds nothing
    was_thinned: Array


class _Rule(NamedTuple):
    """What a step does to its lines: the columns of its edges, and then its row."""

    col: Array
    if_free: Array  # (lines, choices) the factor for a state in which the line is free
    forgotten: Array  # (lines, 2) the name of a line that closes
    gained: Array  # (choices, 2) the names of the lines that a choice uses, and that stay open


class _Tape(NamedTuple):
    """For each step of a leg and each choice of each state: the state that it became, and its share in that."""

    target: Array
    share: Array
    in_use: Array  # for each state before the step: a bit for each of the step's lines


def _at(array: Array, index: Array) -> Array:
    return array.at[index].get(**_IN_RANGE)


def _stored(x: Array) -> Array:
    """Finite `x`, computed once. XLA repeats a cheap result in every loop that reads it, but not a quotient.

    On `snapshots` at n = 40 this gains 1.4 times on jax 0.7.2, 1.2 on 0.10.2, and nothing on 0.12.1.
    """
    return x / (1 + 0 * x)


def _stored_index(index: Array) -> Array:
    return _stored(index.astype(jnp.float32)).astype(jnp.int32)


def _row(tree: Tree, index: Array) -> Tree:
    """The last row, for an index beyond it."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), tree)


def _empty_matching(width: int, columns: int, dtype: jnp.dtype) -> _States:
    zeros = jnp.zeros(width, jnp.uint32)
    used = jnp.zeros((width, -(-columns // 32)), jnp.uint32)
    weight, in_use = jnp.zeros(width, dtype).at[0].set(1), zeros.astype(jnp.uint8)
    return _States(weight, (zeros, zeros), used, zeros, in_use, jnp.int32(0), jnp.bool_(False))


def _rules(steps: Steps, names: Array) -> _Rule:
    """For all steps at once. `names` holds two words for each column, and last for the current row."""
    takes, is_edge = np.eye(EDGES_PER_STEP, _CHOICES, dtype=bool), np.arange(_CHOICES) < EDGES_PER_STEP
    by_col = jnp.where(takes, steps.take[:, :, None], steps.stay[:, :, None])
    by_row = jnp.where(is_edge, 1, steps.row_stay[:, None, None])
    own = names[jnp.pad(steps.col, ((0, 0), (0, 1)), constant_values=-1)]
    closes = jnp.column_stack([steps.closes, steps.ends_row])[:, :, None]
    kept = jnp.where(closes, 0, own)
    gained = jnp.pad(kept[:, :-1] ^ kept[:, -1:], ((0, 0), (0, 1), (0, 0)))
    return _Rule(steps.col, jnp.concatenate([by_col, by_row], 1), jnp.where(closes, own, 0), gained)


def _split(states: _States, rule: _Rule) -> _States:
    """The weight and the names that each state has after each choice. Products vectorise, where selections do not."""
    words = jnp.take(states.used, rule.col >> 5, axis=1, mode="clip").T
    bits = [(words[k] >> (rule.col[k] & 31).astype(jnp.uint32)) & 1 for k in range(EDGES_PER_STEP)]
    weight, names, in_use = states.weight, states.names, jnp.zeros_like(states.in_use)
    for k, bit in enumerate([*bits, states.is_placed]):
        is_used = bit.astype(jnp.int32).astype(weight.dtype)
        weight *= is_used * _IF_USED[k, :, None] + (1 - is_used) * rule.if_free[k, :, None]
        names = tuple(own ^ bit * rule.forgotten[k, half] for half, own in enumerate(names))
        in_use |= (bit << k).astype(in_use.dtype)
    names = tuple(own ^ rule.gained[:, k, None] for k, own in enumerate(names))
    return states._replace(weight=weight, names=names, in_use=in_use)


def _merge(weight: Array, names: list[Array], is_replayed: bool) -> tuple[Array, Array]:
    """The candidate that stands for each, and the weights so gathered. A collision only leaves two states apart."""
    size, index = 2 << (len(weight) - 1).bit_length(), jnp.arange(len(weight), dtype=jnp.int32)
    slot = (names[0] & (size - 1)).astype(jnp.int32)
    holder = _at(jnp.zeros(size, jnp.int32).at[slot].max(jnp.where(weight > 0, index, 0), **_IN_RANGE), slot)
    leader = jnp.where((_at(names[0], holder) == names[0]) & (_at(names[1], holder) == names[1]), holder, index)
    leader = _stored_index(leader)
    add = _add_in_any_order if is_replayed else _add
    return leader, lax.platform_dependent(leader, weight, cpu=_add, default=add)


def _add(leader: Array, weight: Array) -> Array:
    return jnp.zeros_like(weight).at[leader].add(weight, **_IN_RANGE)


def _add_in_any_order(leader: Array, weight: Array) -> Array:
    """In whole units of each sum's largest term. A leg that is walked again must thin the same states as before."""
    whole = jnp.int32 if weight.dtype == jnp.float32 else jnp.int64
    units = 2.0 ** jnp.finfo(weight.dtype).nmant  # at most 2^5 states with 5 choices merge, so the sums fit
    top = jnp.maximum(jnp.zeros_like(weight).at[leader].max(weight, **_IN_RANGE), jnp.finfo(weight.dtype).tiny)
    return _add(leader, jnp.round(weight / _at(top, leader) * units).astype(whole)).astype(weight.dtype) / units * top


def _thin(weight: Array, width: int, uniform: Array) -> tuple[Array, Array, Array]:
    """Keep the heavy states, and sample the rest systematically. Gives each one's place or `width`, and new weight.

    Chances are whole multiples of 1 / `unit`, so the running sum is exact and the weights are right for them.
    """
    unit, is_crowded = min(2**21, 2**30 >> (width - 1).bit_length()), (weight > 0).sum() > width
    room = width - 1 - len(weight) / unit - 1e-4 * width  # rounding the chances up must not overfill the places

    def lower(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_heavy = weight > state[0]
        places = room - is_heavy.sum().astype(weight.dtype)
        threshold = jnp.where(is_heavy, 0, weight).sum() / jnp.maximum(places, 1e-3)
        return jnp.minimum(threshold, state[0]), (threshold < 0.98 * state[0]) & (threshold > 0)

    threshold = while_loop(lambda state: state[1], lower, (weight.sum() / room, is_crowded), reads=weight)[0]
    chance = jnp.where(is_crowded & (weight < threshold), weight / jnp.where(threshold > 0, threshold, 1), 1)
    tickets = jnp.where(weight > 0, jnp.maximum(jnp.ceil(chance * unit), 1), 0)
    # The running sum goes through one state's choices before the next state's, so only a short one is serial.
    by_choice = tickets.reshape(_CHOICES, width)
    within = lax.dot(jnp.tri(_CHOICES, dtype=weight.dtype), by_choice, precision=lax.Precision.HIGHEST)
    totals = within[-1].astype(jnp.int32)
    before = jnp.cumsum(totals) - totals + jnp.minimum((uniform * unit).astype(jnp.int32), unit - 1)
    whole, part = (_stored(x.astype(weight.dtype)) for x in (before >> (unit.bit_length() - 1), before & (unit - 1)))
    first, last = (jnp.floor((part + x) / unit) for x in (within - by_choice, within))
    place = _stored_index(jnp.where(last > first, whole + first, width)).reshape(-1)
    return place, weight * (unit / jnp.maximum(tickets, 1)), is_crowded


def _advance(states: _States, step: Steps, uniform: Array, is_replayed: bool) -> tuple[_States, _Tape]:
    """From split states to the `width` that go on."""
    width, (split, *new_names) = len(states.used), (x.reshape(-1) for x in (states.weight, *states.names))
    leader, merged = _merge(split, new_names, is_replayed)
    place, weight, was_thinned = _thin(merged, width, uniform)
    source = jnp.full(width, -1, jnp.int32).at[place].set(jnp.arange(len(place), dtype=jnp.int32), mode="drop")
    is_filled, source = source >= 0, jnp.maximum(source, 0)
    weight = jnp.where(is_filled, _at(weight, source), 0)
    choice, parent = lax.div(source, jnp.int32(width)), lax.rem(source, jnp.int32(width))

    col = _at(jnp.append(step.col, -1), choice)[:, None]
    bit = jnp.where(col >> 5 == jnp.arange(states.used.shape[1]), jnp.uint32(1) << (col & 31).astype(jnp.uint32), 0)
    exponent = jnp.frexp(weight.max())[1].astype(jnp.int32)
    following = _States(
        weight * jnp.ldexp(jnp.ones((), weight.dtype), -exponent),
        (_at(new_names[0], source), _at(new_names[1], source)),
        _at(states.used, parent) | bit,
        (_at(states.is_placed, parent) | (choice < EDGES_PER_STEP)) * ~step.ends_row,
        states.in_use,
        states.exponent + exponent,
        states.was_thinned | was_thinned,
    )
    return following, _Tape(_at(place, leader), split / jnp.where(split > 0, _at(merged, leader), 1), states.in_use)


def blank_run(steps: Steps, blocks: int) -> Run:
    zeros = jnp.zeros(blocks, steps.take.dtype)
    return Run(zeros, jnp.zeros_like(steps.take), jnp.zeros((len(steps.take), _CHOICES), zeros.dtype), zeros > 0)


def walk(key: Array, steps: Steps, count: Array, shape: tuple[int, ...], width: int) -> Run:
    """Take the first `count` steps, and go back through them."""
    most, dtype = len(steps.block), steps.take.dtype
    length = max(1, min(most, TAPE_BYTES // (width * (_CHOICES * (4 + dtype.itemsize) + 1))))
    legs, start = (count + length - 1) // length, _empty_matching(width, shape[1], dtype)
    naming, thinning = jax.random.split(key)
    rules = _rules(steps, jax.random.bits(naming, (shape[1] + 1, 2), jnp.uint32))
    uniforms = jax.random.uniform(thinning, (most,), dtype)
    reads = steps, count, uniforms

    def forwards(carry: tuple[Array, _States, _Tape, Run, _Rule]) -> tuple[Array, _States, _Tape, Run, _Rule]:
        time, states, tape, run, coming = carry
        step = _row(steps, time)
        states, record = _advance(states, step, _row(uniforms, time), length < most)
        ended = jnp.where(step.ends_block, step.block, shape[0])
        value = jnp.log(states.weight.sum()) + states.exponent * math.log(2)
        run = run._replace(
            log_values=run.log_values.at[ended].set(value, mode="drop"),
            was_thinned=run.was_thinned.at[ended].set(states.was_thinned, mode="drop"),
        )
        # The bits of a finished block's columns are never read again, and any name serves to start from.
        afresh = start._replace(used=states.used, names=states.names, is_placed=states.is_placed)
        states = select(step.ends_block, afresh, states)
        tape = jax.tree.map(lambda x, row: lax.dynamic_update_index_in_dim(x, row, time % length, 0), tape, record)
        return time + 1, _split(states, coming), tape, run, _row(rules, time + 2)

    def backwards(tape: _Tape, carry: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        time, mass, run = carry[0] - 1, carry[1], carry[2]
        mass = jnp.append(jnp.where(steps.ends_block[time], 1, mass), 0)  # a block ends in one state
        record = _row(tape, time % length)
        flows = (_at(mass, record.target) * record.share).reshape(_CHOICES, width)
        was_free = 1 - (record.in_use >> np.arange(_CHOICES, dtype=np.uint8)[:, None] & 1).astype(dtype)
        left_free = (jnp.matmul(was_free, flows.T, precision=lax.Precision.HIGHEST) * _IF_USED).sum(1)
        run = run._replace(
            marginals=run.marginals.at[time].set(flows[:-1].sum(1)), left_free=run.left_free.at[time].set(left_free)
        )
        return time, flows.sum(0), run

    def visit(carry: tuple[Array, _States, _Tape, Array, Run]) -> tuple[Array, _States, _Tape, Array, Run]:
        """The legs are walked in order, and then again in reverse order to go back through each."""
        number, saved, tape, mass, run = carry
        leg = jnp.minimum(number, 2 * legs - 2 - number)
        first, end = leg * length, jnp.minimum((leg + 1) * length, count)
        walked = first, jax.tree.map(lambda x: x[leg], saved), tape, run, _row(rules, first + 1)
        _, states, tape, run, _ = while_loop(lambda carry: carry[0] < end, forwards, walked, reads=reads)
        saved = jax.tree.map(lambda x, last: x.at[leg + 1].set(last, mode="drop"), saved, states)
        _, mass, run = while_loop(
            lambda carry: (carry[0] > first) & (number >= legs - 1),
            lambda carry: backwards(tape, carry),
            (end, mass, run),
            reads=reads,
        )
        return number + 1, saved, tape, mass, run

    first = _split(start, _row(rules, jnp.int32(0)))
    saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (-(-most // length), *x.shape)), first)
    shares = jnp.zeros((length, _CHOICES * width), dtype)
    tape = _Tape(shares.astype(jnp.int32), shares, jnp.zeros((length, width), jnp.uint8))
    carry = jnp.int32(0), saved, tape, start.weight, blank_run(steps, shape[0])
    return while_loop(lambda carry: carry[0] < 2 * legs - 1, visit, carry, reads=reads)[4]
