"""A tile of gains as logits, for a temperature however low and with no branch on the data. A gain is minus a cost.

Each tile is divided on its own, so that a large stack is read once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.shared.log_messages import Floors
from jaxperm._problem.arithmetic import finite_or_zero, saturated
from jaxperm._problem.layouts import Layout, layout_of
from jaxperm._problem.problem import COLS, Edges, Problem
from jaxperm._problem.temperature import divide, lowest_temperature
from jaxperm._runtime.trees import map_arrays

# A forced pair must push its rivals away. Larger messages would round off the digits of the logits that they meet.
_MAX_LEAD = 1e4
_LEAD_PER_LOGIT = 16  # as the temperature falls, the messages must be free to grow with the logits
_HUGE, _HUGE_RATIO = 2.0**64, 2.0**24
_MAX_FILL = 2.0**-10  # the most that a logit may be, as a share of the dtype's largest number
LARGEST_UNCLIPPED = _MAX_FILL / 8  # likewise. Even after a shift, a larger logit comes from a clipped fill


class Divided(NamedTuple):
    logits: Problem
    temperature: Array | None  # (batch,) that they were divided by
    max_lead: Array | float  # (batch,) the largest log-message

    def floors(self, scale: Array | float = 1.0) -> Floors:
        """For a sweep on the logits times this scale."""
        return Floors(least=-scale * self.max_lead, forced=-scale * self.max_lead)


def as_logits(gains: Problem, temperature: Array | None) -> Divided:
    """Fills such as `finfo.max` are clipped, and have no say in the lowest temperature.

    The largest gain may be one, and so may any that is huge both in itself and beside the smallest.
    """
    if temperature is None:
        return Divided(gains.in_logits(), None, _MAX_LEAD)
    layout = layout_of(gains)
    sizes = map_arrays(lambda x: jnp.abs(finite_or_zero(x)), lax.stop_gradient(gains.edges))
    fill = _largest(layout, sizes)
    size = _largest(layout, map_arrays(lambda x: jnp.where(x < fill, x, 0), sizes))
    smallest = -layout.largest(-jnp.abs(lax.stop_gradient(gains.edges.pairs)))
    size = jnp.minimum(size, jnp.maximum(_HUGE, _HUGE_RATIO * smallest))
    usable = jnp.maximum(temperature, lowest_temperature(size))

    logits = map_arrays(lambda gain: divide(gain, usable, _limit(gain)), gains.edges)
    max_lead = jnp.maximum(_LEAD_PER_LOGIT * (size / lax.stop_gradient(usable)), _MAX_LEAD)
    return Divided(gains.with_edges(logits), usable, max_lead)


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


def _largest(layout: Layout, edges: Edges) -> Array:
    pairs = layout.largest(edges.pairs)
    return jnp.maximum(pairs, jnp.maximum(edges.rows.max(0), edges.cols.max(0))) if edges.has_slack else pairs
