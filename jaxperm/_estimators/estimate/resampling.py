"""Optimal resampling (Fearnhead and Clifford, 2003): at most `width` distinct survivors, without bias.

A candidate of weight w survives with probability p = min(w / c, 1), and then has weight w / p. The threshold c makes
Σ p just fit the width. So the heavy candidates are kept as they are, and the others are sampled systematically: their
probabilities are laid end to end from a uniform offset, and one survives if its interval holds an integer.

Each p is rounded up to a whole number of units. The running sum is then exact, and the new weights are right for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.estimate.xla import materialise, materialise_index
from jaxperm._problem.arithmetic import matmul
from jaxperm._runtime.loops import while_loop

_STILL_FALLING = 0.98  # the search ends once a new threshold is this share of the last. One too high only wastes room


class Resampled(NamedTuple):
    slot: Array  # (candidates,) the place among the survivors; `width` for a candidate that is dropped
    weight: Array  # (candidates,) w / p
    was_needed: Array  # () whether more than `width` candidates had weight. If not, all survive unchanged


class _ThresholdSearch(NamedTuple):
    threshold: Array  # ()
    is_falling: Array  # ()


def resample(weight: Array, width: int, uniform: Array) -> Resampled:
    """`weight` is a flattened `(choices, width)`, and `uniform` is one random number in [0, 1)."""
    resolution = min(2**21, 2**30 >> (width - 1).bit_length())  # the units in a probability of 1
    is_needed = (weight > 0).sum() > width
    room = width - 1 - len(weight) / resolution - 1e-4 * width  # rounding p up must not overfill the slots
    threshold = _threshold(weight, room, is_needed)

    probability = jnp.where(is_needed & (weight < threshold), weight / jnp.where(threshold > 0, threshold, 1), 1)
    units = jnp.where(weight > 0, jnp.maximum(jnp.ceil(probability * resolution), 1), 0)
    slot = _systematic_slots(units.reshape(-1, width), resolution, uniform).reshape(-1)
    return Resampled(slot, weight * (resolution / jnp.maximum(units, 1)), is_needed)


def _threshold(weight: Array, room: float, is_needed: Array) -> Array:
    """The c with Σ min(w / c, 1) = `room`, approached from above so that the sum is never too large."""

    def lower(last: _ThresholdSearch) -> _ThresholdSearch:
        is_heavy = weight > last.threshold
        room_for_light = room - is_heavy.sum().astype(weight.dtype)
        threshold = jnp.where(is_heavy, 0, weight).sum() / jnp.maximum(room_for_light, 1e-3)
        is_falling = (threshold < _STILL_FALLING * last.threshold) & (threshold > 0)
        return _ThresholdSearch(jnp.minimum(threshold, last.threshold), is_falling)

    start = _ThresholdSearch(weight.sum() / room, is_needed)
    return while_loop(lambda search: search.is_falling, lower, start, reads=weight).threshold


def _systematic_slots(units: Array, resolution: int, uniform: Array) -> Array:
    """Each candidate's slot, or `width`, from its probability in `units`. Both are `(choices, width)`.

    The running sum goes through one state's choices before the next state's, so only a short one is serial.
    """
    choices, width = units.shape
    within_state = matmul(jnp.tri(choices, dtype=units.dtype), units)
    state_total = within_state[-1].astype(jnp.int32)
    offset = jnp.minimum((uniform * resolution).astype(jnp.int32), resolution - 1)
    state_start = jnp.cumsum(state_total) - state_total + offset

    # A float cannot hold that sum exactly, but it holds the quotient and the remainder by the resolution.
    quotient = materialise((state_start >> (resolution.bit_length() - 1)).astype(units.dtype))
    remainder = materialise((state_start & (resolution - 1)).astype(units.dtype))
    survivors_before = jnp.floor((remainder + (within_state - units)) / resolution)
    survivors_after = jnp.floor((remainder + within_state) / resolution)
    return materialise_index(jnp.where(survivors_after > survivors_before, quotient + survivors_before, width))
