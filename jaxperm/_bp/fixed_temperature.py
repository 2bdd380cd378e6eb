"""Fixed sweeps on gains over a temperature, however low, with no branch on the data. A gain is minus a cost.

Each tile is divided on its own, so that a large stack is read once. The derivatives are as in `fixed_value.py`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.entropy import bethe_entropy, change_of_value
from jaxperm._bp.fixed_sweeps import MAX_LEAD, tile_beliefs
from jaxperm._bp.fixed_value import solve_tile, zero_without_matching
from jaxperm._problem.arithmetic import divide_within, finite_or_zero, saturated
from jaxperm._problem.layouts import Layout, layout_of
from jaxperm._problem.problem import COLS, Edges, Problem
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, with_custom_jvp
from jaxperm._runtime.differentiable_tiles import in_differentiable_tiles
from jaxperm._runtime.trees import map_arrays

_Inputs = tuple[Problem, Array]  # the gains, and each matrix's temperature
_Result = tuple[Array, Edges]  # the value times the temperature, and the beliefs

# As shares of the dtype's largest number: the most that a logit may be, and that any but the fill of padding may be.
_MAX_FILL = 2.0**-10
_MAX_LOGIT = 2.0**-18
_LEAD_PER_LOGIT = 16  # as the temperature falls, the messages must be free to grow with the logits


class _Divided(NamedTuple):
    logits: Problem
    temperature: Array  # (batch,) that they were divided by
    limit: float  # that they were clipped to
    max_lead: Array  # (batch,)


def _divide(gains: Problem, temperature: Array) -> _Divided:
    """A temperature so low that logits would overflow is raised. That changes no digit, since it stays next to 0.

    The largest size among the gains may be a fill such as `finfo.max`. It has no say in that, and is clipped instead.
    """
    layout, most = layout_of(gains), float(jnp.finfo(temperature.dtype).max)
    sizes = map_arrays(lambda x: jnp.abs(finite_or_zero(x)), lax.stop_gradient(gains.edges))
    fill = _largest(layout, sizes)
    size = _largest(layout, map_arrays(lambda x: jnp.where(x < fill, x, 0), sizes))
    temperature = jnp.maximum(temperature, size / (_MAX_LOGIT * most))

    limit = _MAX_FILL * most
    logits = map_arrays(lambda gain: divide_within(gain, temperature, limit), gains.edges)
    max_lead = jnp.maximum(_LEAD_PER_LOGIT * (size / lax.stop_gradient(temperature)), MAX_LEAD)
    return _Divided(gains.with_edges(logits), temperature, limit, max_lead)


def _largest(layout: Layout, edges: Edges) -> Array:
    pairs = layout.largest(edges.pairs)
    return jnp.maximum(pairs, jnp.maximum(edges.rows.max(0), edges.cols.max(0))) if edges.has_slack else pairs


def _clipped_gain(gains: Problem, divided: _Divided, beliefs: Edges) -> Array:
    """The expectation of what clipping took from the gains."""
    layout = layout_of(gains)

    def expected(gain: Array, logit: Array, belief: Array) -> Array:
        is_clipped = jnp.abs(logit) == divided.limit
        return belief * (jnp.where(is_clipped, gain, 0) - divided.temperature * jnp.where(is_clipped, logit, 0))

    terms = map_arrays(expected, gains.edges, divided.logits.edges, beliefs)
    pairs = layout.total(terms.pairs)
    return pairs + terms.rows.sum(0) + layout.all_lines(terms.cols, COLS).sum(0) if terms.has_slack else pairs


@functools.partial(compiled, static_argnums=0)
def _solve(num_sweeps: int, gains: Problem, temperature: Array) -> _Result:
    def run(inputs: _Inputs) -> _Result:
        divided = _divide(*inputs)
        values, beliefs = solve_tile(divided.logits, num_sweeps, divided.max_lead)
        value = divided.temperature * values.value + _clipped_gain(inputs[0], divided, beliefs)
        return jnp.where(values.value == -jnp.inf, -jnp.inf, saturated(value)), beliefs

    return in_differentiable_tiles(run, (gains, temperature), temperature.ndim, gains.pair_shape, has_derivative=False)


@functools.partial(compiled, static_argnums=0)
def _beliefs(num_sweeps: int, gains: Problem, temperature: Array) -> Edges:
    def run(inputs: _Inputs) -> Edges:
        divided = _divide(*inputs)
        return tile_beliefs(divided.logits, num_sweeps, divided.max_lead)

    return in_differentiable_tiles(run, (gains, temperature), temperature.ndim, gains.pair_shape)


def _solve_jvp(num_sweeps: int, primals: _Inputs, tangents: _Inputs) -> tuple[_Result, _Result]:
    gains, temperature = primals
    value, beliefs = tempered_after(num_sweeps, gains, temperature)
    directions = dense_tangent(tangents, primals)
    _, beliefs_change = jax.jvp(functools.partial(_beliefs, num_sweeps), primals, directions)
    change = change_of_value(gains, beliefs, tangents[0], temperature) + bethe_entropy(gains, beliefs) * directions[1]
    return (value, beliefs), (change, zero_without_matching(beliefs_change, value))


tempered_after = with_custom_jvp(_solve, _solve_jvp)
