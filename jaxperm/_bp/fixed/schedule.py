"""How the fixed sweeps are damped, and how those of `set_loss` are annealed.

Undamped sweeps oscillate on exact ties. At a low temperature they also cross a large gap in cost only by small steps,
as an auction does. So the loss starts warm and cools from sweep to sweep, as ε-scaling does (Bertsekas, 1988).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.fixed.temperature import LARGEST_UNCLIPPED
from jaxperm._problem.arithmetic import saturated
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import ROWS, Problem
from jaxperm._runtime.trees import map_arrays

# Without annealing. Damping these too would leave an error up to a quarter larger after 6 to 16 sweeps, even on ties.
_UNDAMPED_SWEEPS = 8

# These were chosen on the workloads of benchmarks/losses.py, and on small costs with ties or constant padding.
_DAMPING = 0.1  # the share of the columns' old log-message that a sweep keeps
_UNDAMPED_FRACTION = 0.9  # a fraction as low as this damps the sweeps by itself
_COOLING_SHARE = 0.9  # of the sweeps. The others run at the final temperature
_MAX_COOLING = 2e3  # the largest ratio of the first temperature to the last. A lower temperature is reached by a jump
# A row with more allowed pairs than this starts cooler, in proportion. A warmer start unsettles large, near sets.
_NEIGHBOURS = 32
# The first temperature is the mean absolute cost. In that mean, a cost is measured in units of the final temperature,
# or in units of `_LEAST_UNIT` if the temperature is lower.
_LEAST_UNIT = 0.01
_MAX_COUNTED_COST = 1e4  # a larger cost counts as this many units
_FORBIDDING_COST = 1e6  # a cost of this many units stands for a forbidden pair, and does not count


class Schedule(NamedTuple):
    damping: Array | float | None  # (batch,)
    undamped_sweeps: int  # how many sweeps run before the damping begins
    warm_sweeps: int = 0  # how many sweeps run above the final temperature
    log_warmth: Array | float = 0.0  # (batch,) the logarithm of the first temperature over the final one

    def scale(self, index: Array) -> Array | float:
        """`(batch,)` the final temperature over that of this sweep."""
        return jnp.exp(-self._log_warmth_at(index)) if self.warm_sweeps else 1.0

    def warmed(self, tile: Problem, scale: Array | float) -> Problem:
        """The logits times a sweep's scale."""
        if not self.warm_sweeps:
            return tile
        forbidden = lax.stop_gradient(scale) - jnp.inf  # or XLA would store each test, in kernels before the loop

        def scaled(logits: Array) -> Array:
            is_allowed = logits > forbidden
            return jnp.where(is_allowed, jnp.where(is_allowed, logits, 0) * scale, logits)

        return tile.with_edges(map_arrays(scaled, tile.edges))

    def next_messages(self, index: Array, old: Array, new: Array) -> Array:
        """The columns' log-messages after this sweep: damped, and rescaled to the temperature of the next sweep."""
        if self.damping is not None:
            kept = jnp.where(index < self.undamped_sweeps, 0, self.damping)
            new = (1 - kept) * new + kept * old
        if not self.warm_sweeps:
            return new
        return saturated(new * jnp.exp(self._log_warmth_at(index) - self._log_warmth_at(index + 1)))

    def _log_warmth_at(self, index: Array) -> Array:
        cooling = jnp.minimum(self.log_warmth, math.log(_MAX_COOLING)) / self.warm_sweeps
        is_warm = (index < self.warm_sweeps).astype(cooling.dtype)  # a `where` here compiles to far more code
        return is_warm * (self.log_warmth - cooling * index)


def schedule_for(tile: Problem, num_sweeps: int, temperature: Array | None) -> Schedule:
    """For a tile after its Sinkhorn step. It anneals if the logits are gains over a `(batch,)` temperature."""
    warm_sweeps = math.ceil(_COOLING_SHARE * num_sweeps) - 1
    if temperature is None or not warm_sweeps:
        return Schedule(_damping(tile.fraction) if num_sweeps > _UNDAMPED_SWEEPS else None, _UNDAMPED_SWEEPS)
    warmth = jnp.maximum(_typical_size(tile, temperature), 1)
    return Schedule(_damping(tile.fraction), 1, warm_sweeps, jnp.log(warmth))


def _damping(fraction: Array | None) -> Array | float:
    if fraction is None:
        return _DAMPING
    return _DAMPING * jnp.maximum(fraction - _UNDAMPED_FRACTION, 0) / (1 - _UNDAMPED_FRACTION)


def _typical_size(tile: Problem, temperature: Array) -> Array:
    """`(batch,)` the mean absolute logit of the allowed pairs, or less for long rows. Masked lines have none."""
    layout, sizes = layout_of(tile), jnp.abs(tile.edges.pairs)
    units_per_logit = jnp.minimum(lax.stop_gradient(temperature) * (1 / _LEAST_UNIT), 1)
    is_fill = sizes >= LARGEST_UNCLIPPED * jnp.finfo(sizes.dtype).max
    is_allowed = (sizes * units_per_logit < _FORBIDDING_COST) & ~is_fill
    total = layout.total(jnp.minimum(jnp.where(is_allowed, sizes, 0) * units_per_logit, _MAX_COUNTED_COST))
    degrees = layout.sum(is_allowed.astype(sizes.dtype), ROWS)
    mean = total / jnp.maximum(degrees.sum(0), 1) / units_per_logit
    return mean * (_NEIGHBOURS / jnp.maximum(degrees.max(0), _NEIGHBOURS))
