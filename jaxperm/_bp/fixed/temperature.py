"""A tile of gains as logits, for a temperature however low and with no branch on the data. A gain is minus a cost.

Each tile is divided on its own, so that a large stack is read once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.shared.log_messages import Floors
from jaxperm._problem.arithmetic import finite_or_zero, saturated
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import COLS, Edges, Problem
from jaxperm._problem.temperature import divide, lowest_temperature
from jaxperm._runtime.reductions import reduce_together
from jaxperm._runtime.trees import map_arrays

# A forced pair must push its rivals away. Larger messages would round off the digits of the logits that they meet.
_MAX_LEAD = 1e4
_LEAD_PER_LOGIT = 16  # as the temperature falls, the messages must be free to grow with the logits
_HUGE, _HUGE_RATIO = 2.0**64, 2.0**24
_MAX_FILL = 2.0**-10  # the most that a logit may be, as a share of the dtype's largest number
LARGEST_UNCLIPPED = _MAX_FILL / 8  # likewise. Even after a shift, a larger logit comes from a clipped fill


class Divided(NamedTuple):
    logits: Problem  # with +inf for an invalid one
    temperature: Array | None  # (batch,) that they were divided by
    max_lead: Array | float  # (batch,) the largest log-message

    def floors(self, scale: Array | float = 1.0) -> Floors:
        """For a sweep on the logits times this scale."""
        return Floors(least=-scale * self.max_lead, forced=-scale * self.max_lead)


def as_logits(gains: Problem, temperature: Array | None) -> Divided:
    """Fills such as `finfo.max` are clipped, and have no say in the lowest temperature."""
    if temperature is None:
        return Divided(_marked(gains.in_logits()), None, _MAX_LEAD)
    size = _size_without_fills(lax.stop_gradient(gains.edges), temperature.ndim)
    usable = jnp.maximum(temperature, lowest_temperature(size))

    logits = map_arrays(lambda gain: divide(gain, usable, _limit(gain)), gains.edges)
    max_lead = jnp.maximum(_LEAD_PER_LOGIT * (size / lax.stop_gradient(usable)), _MAX_LEAD)
    return Divided(_marked(gains.with_edges(logits)), usable, max_lead)


def _marked(logits: Problem) -> Problem:
    return logits.with_edges(logits.marked_logits())


def times_temperature(gains: Problem, divided: Divided, value: Array, beliefs: Edges) -> Array:
    """The value of the logits in the units of the gains, with the expectation of what clipping took from them."""
    layout, temperature = layout_of(gains), divided.temperature
    if temperature is None:
        return value

    def expected(gain: Array, logit: Array, belief: Array) -> Array:
        is_clipped = jnp.abs(logit) == _limit(logit)
        return belief * (jnp.where(is_clipped, gain, 0) - temperature * jnp.where(is_clipped, logit, 0))

    terms = map_arrays(expected, gains.edges, divided.logits.edges, beliefs)
    clipped = layout.total(terms.pairs)
    if terms.has_slack:
        clipped = clipped + terms.rows.sum(0) + layout.all_lines(terms.cols, COLS).sum(0)
    return jnp.where(value == -jnp.inf, -jnp.inf, saturated(temperature * value + clipped))


def _limit(like: Array) -> float:
    return _MAX_FILL * float(jnp.finfo(like.dtype).max)


class _Sizes(NamedTuple):
    """`(batch,)` of the finite gains."""

    largest: Array | float
    next_largest: Array | float  # the largest that differs from it
    smallest: Array | float


def _size_without_fills(gains: Edges, batch_ndim: int) -> Array:
    """The largest gain may be a fill, and so may any that is huge both in itself and beside the smallest pair's."""

    def merge(a: _Sizes, b: _Sizes) -> _Sizes:
        outdone = jnp.where(a.largest == b.largest, 0, jnp.minimum(a.largest, b.largest))
        next_largest = jnp.maximum(outdone, jnp.maximum(a.next_largest, b.next_largest))
        return _Sizes(jnp.maximum(a.largest, b.largest), next_largest, jnp.minimum(a.smallest, b.smallest))

    def sizes(entries: Array) -> _Sizes:
        each = _Sizes(jnp.abs(finite_or_zero(entries)), 0, jnp.abs(entries))
        return reduce_together(merge, each, _Sizes(0, 0, jnp.inf), range(entries.ndim - batch_ndim))

    pairs, *lines = map(sizes, jax.tree.leaves(gains))
    size = functools.reduce(merge, lines, pairs).next_largest
    return jnp.minimum(size, jnp.maximum(_HUGE, _HUGE_RATIO * pairs.smallest))
