"""The way through one matrix's edges for `frontier`: an order of the rows, cut into steps of a few edges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from jaxperm._problem.problem import COLS, ROWS, SIDES, Edges, Pattern
from jaxperm._runtime.loops import repeat, while_loop

EDGES_PER_STEP = 4
# What a free line has still to gain is guessed as its remaining belief to this power. With the duals of beliefs at a
# fraction of ½, that is exact for its last chance, staying unmatched.
_LOOK_AHEAD = 0.75
# Nats of frontier entropy that a row is forgiven for each row placed since it joined the frontier. With 0 the order is
# greedy, and with much it is breadth first. Each is tried. Chosen on boards and on meshes.
_IMPATIENCE = (0.0, 0.003, 0.03, 1.0)


class Steps(NamedTuple):
    """Each array has an entry for each step, `(steps,)`, or for each of a step's edges, `(steps, EDGES_PER_STEP)`.

    A state's weight includes a guess at what its free lines will gain. The factors here exchange old guesses for new.
    """

    edge: Array  # its place in the list; the list's length where the step has fewer edges
    col: Array
    take: Array  # the factor for taking the edge
    stay: Array  # for its column staying free
    closes: Array  # whether it is its column's last
    row: Array
    row_stay: Array  # for the row staying free
    ends_row: Array
    ends_block: Array  # no column is left open
    block: Array


def order_rows(pattern: Pattern, beliefs: Array) -> Array:
    """Each row's place in an order that keeps the open columns few and certain, and finishes one block at a time.

    A row without any belief gets none.
    """
    (n, m), rows, cols = pattern.shape, pattern.rows, pattern.cols
    is_live = jnp.zeros(n, bool).at[rows].max(beliefs > 0)
    count = is_live.sum()

    def entropy(used: Array) -> Array:
        used = jnp.clip(used, 0, 1)
        return entr(used) + entr(1 - used)

    def grow(impatience: Array, preference: Array) -> tuple[Array, Array]:
        def place(state: tuple[Array, ...]) -> tuple[Array, ...]:
            places, used, opened, cost, time = state
            now = entropy(used)
            change = jnp.zeros(n, used.dtype).at[rows].add(entropy(used[cols] + beliefs) - now[cols])
            joined = jnp.full(n, n, jnp.int32).at[rows].min(jnp.where(beliefs > 0, opened[cols], n))
            is_near = (joined < n) & (places < 0)
            scores = jnp.where(is_near, change + impatience * (joined - time), jnp.inf)
            row = jnp.argmin(jnp.where(is_near.any(), scores, jnp.where(is_live & (places < 0), preference, jnp.inf)))
            gained = jnp.zeros_like(used).at[cols].add(jnp.where(rows == row, beliefs, 0))
            opened = jnp.where(gained > 0, jnp.minimum(opened, time), opened)
            return places.at[row].set(time), used + gained, opened, jnp.logaddexp(cost, now.sum()), time + 1

        start: tuple[Array, ...] = (
            jnp.full(n, -1, jnp.int32),
            jnp.zeros(m, beliefs.dtype),
            jnp.full(m, n, jnp.int32),
            jnp.zeros_like(beliefs[0]),
            jnp.int32(0),
        )
        last = while_loop(lambda state: state[4] < count, place, start, reads=(pattern, beliefs, preference))
        return last[0], last[3]

    def attempt(best: tuple[Array, ...], impatience: Array) -> tuple[tuple[Array, ...], None]:
        """A block starts where the attempt before ended it, which is at its rim."""
        places, cost = grow(impatience, -best[2].astype(beliefs.dtype))
        return (jnp.where(cost < best[1], places, best[0]), jnp.minimum(cost, best[1]), places), None

    zeros = jnp.zeros_like(rows, shape=n)
    first: tuple[Array, ...] = zeros, jnp.full_like(beliefs[0], jnp.inf), zeros
    return lax.scan(attempt, first, jnp.array(2 * _IMPATIENCE[::-1], beliefs.dtype))[0][0]


def _running(is_start: Array, values: Array) -> Array:
    """Sums that begin anew at each start. Differences of one long sum would lose the small ones."""

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] | b[0], jnp.where(b[0], b[1], a[1] + b[1])

    def double(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return combine(jax.tree.map(lambda x: jnp.roll(x, 1 << index), state), state)

    return repeat((len(values) - 1).bit_length(), double, (is_start.at[0].set(True), values), reads=values)[1]


def _guesses(line: Array, beliefs: Array, unmatched: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
    """For edges in the order of the route: their line's guess before and after them, and whether it opens and closes.

    `unmatched` holds each line's belief and weight of staying so.
    """
    line, order = lax.sort((line, -jnp.arange(len(line), dtype=jnp.int32)), num_keys=2)  # each line's last edge first
    order, index = -order, jnp.minimum(line, len(unmatched[0]) - 1)
    closes = (line != jnp.roll(line, 1)).at[0].set(True)
    opens = jnp.roll(closes, -1)
    later = jnp.roll(_running(closes, beliefs[order]), 1)
    after = jnp.where(closes, unmatched[1][index], jnp.maximum(later + unmatched[0][index], 1e-30) ** _LOOK_AHEAD)
    before = jnp.where(opens, 1, jnp.roll(after, -1))
    return jax.tree.map(lambda x: jnp.zeros_like(x).at[order].set(x), (before, after, opens, closes))


def plan_steps(pattern: Pattern, weights: Edges, beliefs: Edges) -> tuple[Steps, Array]:
    """The steps, and how many of them are in use. An edge of belief 0 is left out."""
    (n, m), count = pattern.shape, len(weights.pairs)
    places = jnp.where(beliefs.pairs > 0, order_rows(pattern, beliefs.pairs)[pattern.rows], n)
    places, _, edge = lax.sort((places, -beliefs.pairs, jnp.arange(count, dtype=jnp.int32)), num_keys=2)
    is_live, lines = places < n, (pattern.rows[edge], pattern.cols[edge])
    by_row, by_col = (
        _guesses(
            jnp.where(is_live, lines[k], max(n, m)), beliefs.pairs[edge], (beliefs.unmatched(k), weights.unmatched(k))
        )
        for k in SIDES
    )
    index = jnp.arange(count, dtype=jnp.int32)
    slot = (index - lax.cummax(jnp.where(by_row[2], index, 0))) % EDGES_PER_STEP
    most = min(count, n + count // EDGES_PER_STEP)
    step = jnp.where(is_live, jnp.cumsum(slot == 0) - 1, most)
    is_last = by_row[3] | (slot == EDGES_PER_STEP - 1)

    def for_edges(values: Array, blank: float) -> Array:
        return jnp.full((most, EDGES_PER_STEP), blank, values.dtype).at[step, slot].set(values, mode="drop")

    def for_steps(values: Array) -> Array:
        return jnp.zeros(most, values.dtype).at[jnp.where(is_last, step, most)].set(values, mode="drop")

    row_before = by_row[0][index - slot]
    ends_block = for_steps(by_row[3] & (jnp.cumsum(by_col[2].astype(jnp.int32) - by_col[3]) == 0))
    steps = Steps(
        for_edges(edge, count),
        for_edges(lines[COLS], 0),
        for_edges(weights.pairs[edge] / by_col[0] / row_before, 0),
        for_edges(by_col[1] / by_col[0], 1),
        for_edges(by_col[3], False),
        for_steps(lines[ROWS]),
        for_steps(by_row[1] / row_before),
        for_steps(by_row[3]),
        ends_block,
        jnp.cumsum(ends_block, dtype=jnp.int32) - ends_block,
    )
    return steps, (is_live & (slot == 0)).sum(dtype=jnp.int32)
