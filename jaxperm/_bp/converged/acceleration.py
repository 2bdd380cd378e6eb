"""Two steps on the log-messages that shorten the fixed-point iteration. Each outer iteration takes them once.

Anderson acceleration (Anderson, 1965) with a memory of one. With g an outer iteration, x its start and r = g(x) − x:

    x_next = g(x) + t (g(x) − g(x_last)),    t minimises |r + t (r − r_last)|

Newton's step adds a constant to all log-messages of a column that has a count.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxperm._bp.shared.messages import Graph, Incoming, beliefs, unmatched_beliefs
from jaxperm._problem.layouts import Layout
from jaxperm._problem.problem import COLS, ROWS
from jaxperm._runtime.loops import update_where

# The safeguards on t were chosen on the families of benchmarks/families.py.
_MIN_STEP_SIZE = -0.5
_MAX_STEP_SIZE = 20.0
_MAX_STEP_NATS = 10.0
_DRIFT_THRESHOLD = 0.2  # the messages drift if |r − r_last| is below this share of |r|
_DRIFT_STEP_SIZE = 0.7

# These were chosen on Gaussian logits of deviation 30, with 12 rows and 4 columns.
_NEWTON_DAMPING = 0.5  # two columns that trade rows each go half of the way
_MAX_NEWTON_NATS = 3.0
_NEWTON_RIDGE = 3e-4
_NEWTON_PERIOD = 32  # the step can fall into a cycle, so it is on and off in turn for this many outer iterations


class AndersonHistory(NamedTuple):
    """Of the last outer iteration. Its `update` is Anderson's residual, which is not that of the stopping rule."""

    update: Array  # (n, m, batch) r = g(x) − x
    step: Array  # (n, m, batch) what was added to g(x)


def anderson_step(graph: Graph, cols: Incoming, update: Array, last: AndersonHistory, is_on: Array) -> AndersonHistory:
    """The next history, whose `step` is to be added to the log-messages. It is 0 where not `is_on`."""
    direction = update + last.step  # g(x) − g(x_last)

    def find_step_size(_: Array) -> Array:
        step_size = _secant_step_size(graph.layout, _sensitivity(graph, cols), update, last.update)
        return _within_trust_region(graph.layout, step_size, update + last.step)

    step_size = update_where(is_on, find_step_size, jnp.zeros(is_on.shape, update.dtype), reads=(graph, cols, update))
    return AndersonHistory(update, step_size * direction)


def _sensitivity(graph: Graph, cols: Incoming) -> Array:
    """The weights of the inner product: about B (1 − B), which is how far a log-message moves its belief."""
    belief = jnp.minimum(beliefs(graph, cols, COLS), 1)
    return belief * (1.001 - belief)


def _secant_step_size(layout: Layout, weights: Array, update: Array, last_update: Array) -> Array:
    difference = update - last_update
    difference_squared = layout.total(weights * difference * difference)
    overlap = layout.total(weights * difference * update)
    update_squared = layout.total(weights * update * update)
    step_size = -overlap / (difference_squared + jnp.finfo(update.dtype).tiny)
    # Next to a tie the messages drift at a steady rate, and r never vanishes. There the steps are made to grow.
    is_drifting = difference_squared < _DRIFT_THRESHOLD**2 * update_squared
    return jnp.where(is_drifting, jnp.maximum(step_size, _DRIFT_STEP_SIZE), step_size)


def _within_trust_region(layout: Layout, step_size: Array, direction: Array) -> Array:
    radius = _MAX_STEP_NATS / (layout.largest(jnp.abs(direction)) + jnp.finfo(direction.dtype).eps)
    return jnp.clip(step_size, jnp.maximum(-radius, _MIN_STEP_SIZE), jnp.minimum(radius, _MAX_STEP_SIZE))


def newton_step(graph: Graph, rows: Incoming, cols: Incoming, age: Array) -> Array:
    """`(m, batch)` the change in a column's log-messages that would fill it, if the other columns stood still.

    Where its rows are all but sure, a sweep moves them only by the little that they lack. A column of one copy has the
    factor (1 − B)^c to make up for that, and gets no step. `age` counts the outer iterations.
    """
    layout = graph.layout
    row_belief = jnp.minimum(beliefs(graph, rows, ROWS), 1)
    col_belief = jnp.minimum(beliefs(graph, cols, COLS), 1)
    deficit = layout.sum(col_belief - row_belief, COLS)
    slope = layout.sum(row_belief * jnp.abs(1 - layout.all_copies(row_belief)), COLS)
    slope += unmatched_beliefs(graph, cols.normaliser, COLS)
    step = jnp.clip(_NEWTON_DAMPING * deficit / (slope + _NEWTON_RIDGE), -_MAX_NEWTON_NATS, _MAX_NEWTON_NATS)

    has_copies = layout.all_lines(jnp.ones_like(step), COLS) > 1
    is_on = age // _NEWTON_PERIOD % 2 == 0
    return jnp.where(has_copies & is_on, step, 0)
