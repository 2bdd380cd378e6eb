"""The states of the frontier sum, and one step of its forward pass.

    branch     each state becomes a candidate for each choice: to take one of the step's edges, or none
    merge      candidates that use the same open lines become one, with the sum of their weights
    resample   at most `width` of those go on

States are compared by Zobrist hashing. Each line has a random 64-bit key, and a state's hash is the XOR of the keys of
its open lines that are used. A line's key leaves the hash when the line closes, which lets states merge that differ
only in their past.

The lines of a step are the columns of its edges, and then its row. A candidate's index is `choice * width + state`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.estimate.resampling import resample
from jaxperm._estimators.estimate.steps import EDGES_PER_STEP, Steps
from jaxperm._estimators.estimate.xla import IN_RANGE, materialise_index, slice_at
from jaxperm._problem.layouts import gather
from jaxperm._runtime.loops import repeat

CHOICES = EDGES_PER_STEP + 1  # the last is to take none of the step's edges
LINES_PER_STEP = EDGES_PER_STEP + 1
_USES_COL = np.eye(EDGES_PER_STEP, CHOICES, dtype=bool)
_USES_ROW = np.arange(CHOICES) < EDGES_PER_STEP
# (lines, choices) whether a choice does without the line. Only such a choice is allowed where the line is used.
SPARES_LINE = ~np.vstack([_USES_COL, _USES_ROW])
_WORDS_PER_PAGE = 4

Hash = tuple[Array, Array]  # two words of 32 bits


class States(NamedTuple):
    """The loop carries them already branched for the coming step, or XLA would branch them anew in every gather."""

    weight: Array  # (width,), or (choices, width) once branched; 0 for an empty slot
    hash: Hash  # each word likewise
    used_cols: Array  # (pages, width, words) a bit for each column. Only the pages of open columns are kept up
    is_row_used: Array  # (width,) 1 where the current row is matched
    used_lines: Array  # (width,) once branched: a bit for each line of the coming step
    exponent: Array  # () the weights are short of a factor of 2 to this power, so rescaling rounds nothing
    was_resampled: Array  # () since the block began


class Transition(NamedTuple):
    """What a step does to a state."""

    bit: Array  # (EDGES_PER_STEP,) of each column
    factor_if_free: Array  # (lines, choices) for a state in which the line is free
    removed_key: Array  # (lines, 2) the key of a line that closes; else 0
    added_key: Array  # (choices, 2) the XOR of the keys of the lines that a choice uses, and that stay open


class Record(NamedTuple):
    """What the backward pass needs of a step."""

    successor: Array  # (candidates,) the state that the candidate became; `width` if that was dropped
    share: Array  # (candidates,) its share in that state's weight
    used_lines: Array  # (width,) for each state before the step


def empty_matching(width: int, col_count: int, dtype: jnp.dtype) -> States:
    """One state of weight 1, in which nothing is used."""
    zeros = jnp.zeros(width, jnp.uint32)
    words = min(math.ceil(col_count / 32), _WORDS_PER_PAGE)
    return States(
        weight=jnp.zeros(width, dtype).at[0].set(1),
        hash=(zeros, zeros),
        used_cols=jnp.zeros((math.ceil(col_count / (32 * words)), width, words), jnp.uint32),
        is_row_used=zeros,
        used_lines=zeros.astype(jnp.uint8),
        exponent=jnp.int32(0),
        was_resampled=jnp.bool_(False),
    )


def transitions_of(steps: Steps, zobrist_keys: Array) -> Transition:
    """With a leading axis over the steps. The `(m + 1, 2)` keys are the columns', and last the current row's."""
    col_factors = jnp.where(_USES_COL, steps.take_factor[:, :, None], steps.col_free_factor[:, :, None])
    row_factors = jnp.where(_USES_ROW, 1, steps.row_free_factor[:, None, None])

    line_keys = zobrist_keys[jnp.pad(steps.col, ((0, 0), (0, 1)), constant_values=-1)]  # (steps, lines, 2)
    closes = jnp.column_stack([steps.closes_col, steps.closes_row])[:, :, None]
    open_keys = jnp.where(closes, 0, line_keys)
    edge_keys = open_keys[:, :-1] ^ open_keys[:, -1:]
    return Transition(
        bit=steps.bit,
        factor_if_free=jnp.concatenate([col_factors, row_factors], 1),
        removed_key=jnp.where(closes, line_keys, 0),
        added_key=jnp.pad(edge_keys, ((0, 0), (0, 1), (0, 0))),
    )


def branch(states: States, transition: Transition) -> States:
    """The weight and the hash that each state has after each choice. Products vectorise, where selections do not."""
    pages, words, places = _address(transition.bit, states.used_cols)
    col_words = states.used_cols.at[pages, :, words].get(**IN_RANGE)
    col_bits = [(col_words[k] >> places[k]) & 1 for k in range(EDGES_PER_STEP)]

    weight = states.weight
    low, high = states.hash
    used_lines = jnp.zeros_like(states.used_lines)
    for line, bit in enumerate([*col_bits, states.is_row_used]):
        is_used = bit.astype(jnp.int32).astype(weight.dtype)
        weight *= is_used * SPARES_LINE[line, :, None] + (1 - is_used) * transition.factor_if_free[line, :, None]
        low ^= bit * transition.removed_key[line, 0]
        high ^= bit * transition.removed_key[line, 1]
        used_lines |= (bit << line).astype(used_lines.dtype)
    low ^= transition.added_key[:, 0, None]
    high ^= transition.added_key[:, 1, None]
    return states._replace(weight=weight, hash=(low, high), used_lines=used_lines)


def merge_and_resample(branched: States, step: Steps, uniform: Array, is_recomputed: bool) -> tuple[States, Record]:
    """The `width` states that go on. `is_recomputed` asks for the same bits each time that the step is taken."""
    width = len(branched.is_row_used)
    candidate_weight = branched.weight.reshape(-1)
    low, high = (word.reshape(-1) for word in branched.hash)

    representative = _representatives(candidate_weight, (low, high))
    add_on_accelerator = reproducible_segment_sum if is_recomputed else _segment_sum
    merged_weight = lax.platform_dependent(
        representative, candidate_weight, cpu=_segment_sum, default=add_on_accelerator
    )
    resampled = resample(merged_weight, width, uniform)

    candidates = jnp.arange(len(candidate_weight), dtype=jnp.int32)
    survivor = jnp.full(width, -1, jnp.int32).at[resampled.slot].set(candidates, mode="drop")
    is_filled = survivor >= 0
    survivor = jnp.maximum(survivor, 0)
    weight = jnp.where(is_filled, gather(resampled.weight, survivor), 0)
    choice = lax.div(survivor, jnp.int32(width))
    parent = lax.rem(survivor, jnp.int32(width))

    exponent = jnp.frexp(weight.max())[1].astype(jnp.int32)
    states = States(
        weight=weight * jnp.ldexp(jnp.ones((), weight.dtype), -exponent),
        hash=(gather(low, survivor), gather(high, survivor)),
        used_cols=_inherit_bits(branched.used_cols, step, parent, choice),
        is_row_used=(gather(branched.is_row_used, parent) | (choice < EDGES_PER_STEP)) * ~step.closes_row,
        used_lines=branched.used_lines,
        exponent=branched.exponent + exponent,
        was_resampled=branched.was_resampled | resampled.was_needed,
    )
    record = Record(
        successor=gather(resampled.slot, representative),
        share=candidate_weight / jnp.where(candidate_weight > 0, gather(merged_weight, representative), 1),
        used_lines=branched.used_lines,
    )
    return states, record


def _address(bit: Array, used_cols: Array) -> tuple[Array, Array, Array]:
    """Its page, its word in that page, and its place in that word. A bit of -1 is on no page."""
    page, word = jnp.divmod(bit >> 5, used_cols.shape[-1])
    return page, word, (bit & 31).astype(jnp.uint32)


def _inherit_bits(used_cols: Array, step: Steps, parent: Array, choice: Array) -> Array:
    """Each state gets its parent's bits, and that of the column that it took."""
    pages, words, places = (gather(x, choice)[:, None] for x in _address(jnp.append(step.bit, -1), used_cols))
    first_page, last_page = _address(step.open_bits, used_cols)[0]

    def inherit(offset: Array, used_cols: Array) -> Array:
        page = first_page + offset
        is_taken = (pages == page) & (words == jnp.arange(used_cols.shape[-1]))
        bits = gather(slice_at(used_cols, page), parent) | jnp.where(is_taken, jnp.uint32(1) << places, 0)
        return lax.dynamic_update_slice_in_dim(used_cols, bits[None], page, 0, allow_negative_indices=False)

    page_count = 1 if len(used_cols) == 1 else last_page + 1 - first_page
    return repeat(page_count, inherit, used_cols, reads=(step, parent))


def _representatives(weight: Array, hashes: Hash) -> Array:
    """For each candidate, the one that it is merged into.

    Each bucket of a hash table holds its last candidate of positive weight. One with another hash stands for itself, so
    a collision in the table only leaves equal states apart.
    """
    low, high = hashes
    table_size = 2 << (len(weight) - 1).bit_length()
    index = jnp.arange(len(weight), dtype=jnp.int32)
    bucket = (low & (table_size - 1)).astype(jnp.int32)
    table = jnp.zeros(table_size, jnp.int32).at[bucket].max(jnp.where(weight > 0, index, 0), **IN_RANGE)
    holder = gather(table, bucket)
    is_same = (gather(low, holder) == low) & (gather(high, holder) == high)
    return materialise_index(jnp.where(is_same, holder, index))


def _segment_sum(segment: Array, weight: Array) -> Array:
    return jnp.zeros_like(weight).at[segment].add(weight, **IN_RANGE)


def reproducible_segment_sum(segment: Array, weight: Array) -> Array:
    """The same in any order of addition, since it counts in whole units of each sum's largest term.

    An accelerator adds in no fixed order, and a step that is recomputed must keep the same states as before.
    """
    limits = jnp.finfo(weight.dtype)
    integer = jnp.int32 if weight.dtype == jnp.float32 else jnp.int64
    resolution = 2.0**limits.nmant  # at most 2^5 states with 5 choices merge, so the sums fit
    largest = jnp.maximum(jnp.zeros_like(weight).at[segment].max(weight, **IN_RANGE), limits.tiny)
    units = jnp.round(weight / gather(largest, segment) * resolution).astype(integer)
    return _segment_sum(segment, units).astype(weight.dtype) / resolution * largest
