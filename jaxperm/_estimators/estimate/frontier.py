"""One random run of the frontier sum: dynamic programming over partial matchings, with a bounded number of states.

Go through the edges row by row. The frontier is the set of open lines, which have some edges behind them and some
ahead. Partial matchings that use the same open lines have the same completions, so they are one state S, with the sum
α(S) of their weights. A step decides on a few edges of one row:

    α'(S') = Σ α(S) × factor(S, choice)      over the states S and the choices that lead to S'

In a 2 × 2 matrix, the first row leaves the states {0} and {1}, of weights W00 and W01. The second row closes both
columns, so they merge into the empty state, of weight W00 W11 + W01 W10. Whenever the frontier is empty a connected
block has ended: the one state holds its permanent, and the next block starts anew.

This is exact while there are at most `width` states. Beyond that they are resampled without bias, as in the particle
filter of Fearnhead and Clifford (2003). `steps.py` makes the factors, and `states.py` takes one step.

The backward pass gives the marginals. A block's last state has probability 1, and each state passes its probability to
the candidates that were merged into it, by their shares of its weight. An edge's marginal is what flows through the
choice to take it. The shares are recorded on a tape. If that would be too long, the steps are cut into checkpoint
segments, and all but the last are computed twice.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._estimators.estimate.states import (
    CHOICES,
    LINES_PER_STEP,
    SPARES_LINE,
    Record,
    States,
    Transition,
    branch,
    empty_matching,
    merge_and_resample,
    transitions_of,
)
from jaxperm._estimators.estimate.steps import Steps
from jaxperm._estimators.estimate.xla import slice_at
from jaxperm._problem.arithmetic import matmul
from jaxperm._problem.layouts import gather
from jaxperm._runtime.loops import select, while_loop
from jaxperm._runtime.trees import map_arrays

MIN_WIDTH, MAX_WIDTH = 8, 2**18
TAPE_BYTES = 2**29  # the most that the records of one checkpoint segment may take


class Run(NamedTuple):
    """There is room for a block for each row. One that does not exist has the value 0."""

    log_values: Array  # (blocks,) -inf where every state died
    log_weights: Array  # (steps,) of all states after each step, which ends as the block's value
    marginals: Array  # (steps, EDGES_PER_STEP)
    free_probability: Array  # (steps, lines) that a line of the step is still free after it
    was_resampled: Array  # (blocks,)


class _Constants(NamedTuple):
    """What the passes read, and do not change."""

    steps: Steps
    step_count: Array  # () of the steps in use
    transitions: Transition  # with a leading axis over the steps
    uniforms: Array  # (steps,) for resampling, so that a recomputed step draws the same
    empty: States  # where a block starts
    segment_length: int
    segment_count: Array  # () of the segments in use


class _Forward(NamedTuple):
    time: Array  # () the coming step
    states: States  # branched for it
    tape: Record  # with a leading axis over the steps of one segment
    run: Run
    next_transition: Transition  # of step `time + 1`


class _Backward(NamedTuple):
    time: Array  # () the steps from this one on are done
    probability: Array  # (width,) of each state before that step
    run: Run


class _Checkpointing(NamedTuple):
    visit: Array  # () counts the visits to segments. Three are visited in the order 0, 1, 2, 1, 0
    checkpoints: States  # at the start of each segment, along a leading axis
    tape: Record
    probability: Array  # (width,) where the backward pass stands
    run: Run


def blank_run(steps: Steps, block_count: int) -> Run:
    dtype = steps.take_factor.dtype
    return Run(
        log_values=jnp.zeros(block_count, dtype),
        log_weights=jnp.zeros(len(steps.block), dtype),
        marginals=jnp.zeros_like(steps.take_factor),
        free_probability=jnp.zeros((len(steps.block), LINES_PER_STEP), dtype),
        was_resampled=jnp.zeros(block_count, bool),
    )


def forward_backward(key: Array, steps: Steps, step_count: Array, shape: tuple[int, int], width: int) -> Run:
    """Both passes over the first `step_count` steps of an `(n, m)` matrix."""
    n, m = shape
    max_steps = len(steps.block)
    dtype = steps.take_factor.dtype
    bytes_per_record = width * (CHOICES * (4 + dtype.itemsize) + 1)
    segment_length = max(1, min(max_steps, TAPE_BYTES // bytes_per_record))
    max_segments = math.ceil(max_steps / segment_length)

    hashing_key, resampling_key = jax.random.split(key)
    constants = _Constants(
        steps=steps,
        step_count=step_count,
        transitions=transitions_of(steps, jax.random.bits(hashing_key, (m + 1, 2), jnp.uint32)),
        uniforms=jax.random.uniform(resampling_key, (max_steps,), dtype),
        empty=empty_matching(width, m, dtype),
        segment_length=segment_length,
        segment_count=(step_count + segment_length - 1) // segment_length,
    )
    first_states = branch(constants.empty, slice_at(constants.transitions, jnp.int32(0)))
    start = _Checkpointing(
        visit=jnp.int32(0),
        checkpoints=map_arrays(lambda x: jnp.broadcast_to(x, (max_segments, *x.shape)), first_states),
        tape=_blank_tape(segment_length, width, dtype),
        probability=constants.empty.weight,
        run=blank_run(steps, n),
    )
    visit_count = 2 * constants.segment_count - 1
    visit_segment = functools.partial(_visit_segment, constants)
    return while_loop(lambda state: state.visit < visit_count, visit_segment, start, reads=_reads(constants)).run


def _blank_tape(length: int, width: int, dtype: jnp.dtype) -> Record:
    return Record(
        successor=jnp.zeros((length, CHOICES * width), jnp.int32),
        share=jnp.zeros((length, CHOICES * width), dtype),
        used_lines=jnp.zeros((length, width), jnp.uint8),
    )


def _reads(constants: _Constants) -> tuple[Steps, Array, Array]:
    return constants.steps, constants.step_count, constants.uniforms


def _visit_segment(constants: _Constants, last: _Checkpointing) -> _Checkpointing:
    """Go forward through one segment from its checkpoint. From the last segment on, also go back through it."""
    segment = jnp.minimum(last.visit, 2 * constants.segment_count - 2 - last.visit)
    goes_back = last.visit >= constants.segment_count - 1
    begin = segment * constants.segment_length
    end = jnp.minimum((segment + 1) * constants.segment_length, constants.step_count)

    checkpoint = map_arrays(lambda x: x[segment], last.checkpoints)
    forward = while_loop(
        lambda state: state.time < end,
        functools.partial(_step_forward, constants),
        _Forward(begin, checkpoint, last.tape, last.run, slice_at(constants.transitions, begin + 1)),
        reads=_reads(constants),
    )
    checkpoints = map_arrays(lambda x, new: x.at[segment + 1].set(new, mode="drop"), last.checkpoints, forward.states)

    backward = while_loop(
        lambda state: (state.time > begin) & goes_back,
        functools.partial(_step_backward, constants, forward.tape),
        _Backward(end, last.probability, forward.run),
        reads=_reads(constants),
    )
    return _Checkpointing(last.visit + 1, checkpoints, forward.tape, backward.probability, backward.run)


def _step_forward(constants: _Constants, last: _Forward) -> _Forward:
    step = slice_at(constants.steps, last.time)
    is_recomputed = constants.segment_length < len(constants.steps.block)
    states, record = merge_and_resample(last.states, step, slice_at(constants.uniforms, last.time), is_recomputed)
    run = _store(last.run, last.time, step, states)

    # The bits of a finished block's columns are never read again, and any hash serves to start from.
    restarted = constants.empty._replace(used_cols=states.used_cols, hash=states.hash, is_row_used=states.is_row_used)
    states = select(step.ends_block, restarted, states)

    position = last.time % constants.segment_length
    return _Forward(
        time=last.time + 1,
        states=branch(states, last.next_transition),
        tape=map_arrays(lambda x, new: lax.dynamic_update_index_in_dim(x, new, position, 0), last.tape, record),
        run=run,
        next_transition=slice_at(constants.transitions, last.time + 2),
    )


def _store(run: Run, time: Array, step: Steps, states: States) -> Run:
    block = jnp.where(step.ends_block, step.block, len(run.log_values))
    log_value = jnp.log(states.weight.sum()) + states.exponent * math.log(2)
    return run._replace(
        log_values=run.log_values.at[block].set(log_value, mode="drop"),
        log_weights=run.log_weights.at[time].set(log_value),
        was_resampled=run.was_resampled.at[block].set(states.was_resampled, mode="drop"),
    )


def _step_backward(constants: _Constants, tape: Record, last: _Backward) -> _Backward:
    time = last.time - 1
    record = slice_at(tape, time % constants.segment_length)
    probability = jnp.where(constants.steps.ends_block[time], 1, last.probability)  # a block ends in one state
    probability = jnp.append(probability, 0)  # for the candidates that were dropped
    flows = (gather(probability, record.successor) * record.share).reshape(CHOICES, -1)

    # A line is free after the step if it was free before, and the choice spared it.
    was_used = (record.used_lines >> np.arange(LINES_PER_STEP, dtype=np.uint8)[:, None]) & 1  # (lines, width)
    flows_if_free = matmul(1 - was_used.astype(flows.dtype), flows.T)
    free_probability = (flows_if_free * SPARES_LINE).sum(1)

    run = last.run._replace(
        marginals=last.run.marginals.at[time].set(flows[:-1].sum(1)),
        free_probability=last.run.free_probability.at[time].set(free_probability),
    )
    return _Backward(time, flows.sum(0), run)
