"""The two random means of estimating one large matrix, and the choice between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.estimate import frontier
from jaxperm._estimators.estimate.route import plan_steps
from jaxperm._estimators.proposal import build_proposal
from jaxperm._estimators.sampled import LEAST_EFFECTIVE, average_draws
from jaxperm._problem.problem import COLS, ROWS, SIDES, Edges, Pattern, Problem
from jaxperm._runtime.loops import only_if, while_loop

# A long route gets fewer runs, so that they take about this many steps together.
_MOST_RUNS, _LEAST_RUNS, _STEPS = 12, 4, 8000
_DRAWS_PER_STATE, _LEAST_DRAWS, _PILOT_DRAWS = 4, 8192, 2048
# A pair whose belief is below this is left out. At a fraction of ½, small beliefs err on the large side.
_LEAST_BELIEF = 1e-12
# A dense matrix goes by draws if more than this many pairs for each line count, and by states if fewer than the second
# number do. In between, a pilot decides: draws need this share of them to be effective, and less where states are slow.
_MAX_PAIRS_PER_LINE, _FEW_PAIRS_PER_LINE = 48, 8
_GOOD_SHARE, _FAIR_SHARE, _SLOW_PAIRS = 0.25, 0.03, 2**14


class Found(NamedTuple):
    log_value: Array
    standard_error: Array  # inf where nothing can be said
    marginals: Edges


def estimate_one(key: Array, scaled: Problem, beliefs: Edges, width: int) -> Found:
    """For one matrix of weights with slack and no more columns than rows, scaled by the duals of its `beliefs`."""
    beliefs = beliefs._replace(pairs=jnp.where(beliefs.pairs > _LEAST_BELIEF, beliefs.pairs, 0))
    if scaled.pattern is not None:
        return _by_states(key, scaled.pattern, scaled.edges, beliefs, width)

    (n, m), (pilot, main) = scaled.shape, jax.random.split(key)
    count, most = (beliefs.pairs > 0).sum(), min(n * m, _MAX_PAIRS_PER_LINE * (n + m))

    def by_draws(_: Found) -> Found:
        """The pilot has draws of its own, so that the choice biases nothing."""
        proposal, keys = build_proposal(scaled.edges), jnp.stack([pilot, main])
        needed = jnp.where(count > _SLOW_PAIRS, _FAIR_SHARE, _GOOD_SHARE) * _PILOT_DRAWS

        def stage(state: tuple[Array, Array, Found]) -> tuple[Array, Array, Found]:
            number, is_pilot = state[0], state[0] == 0
            draws = jnp.where(is_pilot, _PILOT_DRAWS, max(_DRAWS_PER_STATE * width, _LEAST_DRAWS))
            value, error, effective, marginals = average_draws(keys[number], proposal, draws, scaled.edges)
            error = jnp.where(is_pilot, -1, jnp.where(effective < LEAST_EFFECTIVE, jnp.inf, error))
            return number + 1, is_pilot & ((effective > needed) | (count > most)), Found(value, error, marginals)

        return while_loop(lambda state: state[1], stage, (jnp.int32(0), jnp.bool_(True), undecided), reads=reads)[2]

    def by_states(_: Found) -> Found:
        kept = lax.sort((beliefs.pairs.reshape(-1) == 0, jnp.arange(n * m, dtype=jnp.int32)), num_keys=1)[1][:most]
        weights, guide = (edges._replace(pairs=edges.pairs.reshape(-1)[kept]) for edges in (scaled.edges, beliefs))
        found = _by_states(main, Pattern(kept // m, kept % m, (n, m)), weights, guide, width)
        pairs = jnp.zeros(n * m, weights.pairs.dtype).at[kept].set(found.marginals.pairs).reshape(n, m)
        return found._replace(marginals=found.marginals._replace(pairs=pairs))

    zero, reads = jnp.zeros((), beliefs.pairs.dtype), (scaled, beliefs, jax.random.key_data(key))
    undecided = Found(zero, zero - 1, beliefs)
    found = only_if(count > _FEW_PAIRS_PER_LINE * (n + m), by_draws, undecided, reads=reads)
    return only_if(found.standard_error < 0, by_states, found, reads=reads)


def _by_states(key: Array, pattern: Pattern, weights: Edges, beliefs: Edges, width: int) -> Found:
    """A line without a pair stays unmatched. The others are numbered anew, so that it costs the route nothing."""
    has_pair = [jnp.zeros(pattern.shape[k], bool).at[pattern.index(k)].max(beliefs.pairs > 0) for k in SIDES]
    n, m = sizes = [min(size, len(beliefs.pairs)) for size in pattern.shape]
    numbers = [jnp.maximum(jnp.cumsum(flags, dtype=jnp.int32) - 1, 0) for flags in has_pair]
    lines = [jnp.nonzero(has_pair[k], size=sizes[k])[0] for k in SIDES]
    weights_met, beliefs_met = (Edges(x.pairs, *(x.unmatched(k)[lines[k]] for k in SIDES)) for x in (weights, beliefs))
    pattern = Pattern(numbers[ROWS][pattern.rows], numbers[COLS][pattern.cols], (n, m))
    value, error, marginals = _average_runs(key, pattern, weights_met, beliefs_met, width)
    value += sum(jnp.log(jnp.where(has_pair[k], 1, weights.unmatched(k))).sum() for k in SIDES)
    unmatched = (jnp.where(has_pair[k], marginals.unmatched(k)[numbers[k]], 1) for k in SIDES)
    return Found(value, error, Edges(marginals.pairs, *unmatched))


def _average_runs(key: Array, pattern: Pattern, weights: Edges, beliefs: Edges, width: int) -> Found:
    """Independent runs, averaged for each block apart. One run is enough if it thinned nothing."""
    (steps, count), (n, m) = plan_steps(pattern, weights, beliefs), pattern.shape
    planned = jnp.clip(_STEPS // jnp.maximum(count, 1), _LEAST_RUNS, _MOST_RUNS)
    counts = (jnp.arange(_MOST_RUNS) < planned)[:, None]

    def run(state: tuple[Array, Array, frontier.Run]) -> tuple[Array, Array, frontier.Run]:
        number, new = state[0], frontier.walk(jax.random.fold_in(key, state[0]), steps, count, pattern.shape, width)
        runs = jax.tree.map(
            lambda x, y: jax.vmap(jnp.where, (0, None, 0))(jnp.arange(_MOST_RUNS) >= number, y, x), state[2], new
        )
        return number + 1, (number + 1 < planned) & runs.was_thinned.any(), runs

    blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (_MOST_RUNS, *x.shape)), frontier.blank_run(steps, n))
    start = jnp.int32(0), jnp.bool_(True), blank
    runs = while_loop(lambda state: state[1], run, start, reads=(steps, jax.random.key_data(key)))[2]

    top = runs.log_values.max(0)
    values = jnp.where(counts, jnp.exp(runs.log_values - jnp.where(top > -jnp.inf, top, 0)), 0)
    total = jnp.maximum(values.sum(0), 1)
    taken, free = (((values / total)[:, steps.block, None] * x).sum(0) for x in (runs.marginals, runs.left_free))
    marginals = Edges(
        jnp.zeros_like(weights.pairs).at[steps.edge].set(taken, mode="drop"),
        jnp.zeros_like(weights.rows).at[jnp.where(steps.ends_row, steps.row, n)].set(free[:, -1], mode="drop"),
        jnp.zeros_like(weights.cols).at[jnp.where(steps.closes, steps.col, m)].set(free[:, :-1], mode="drop"),
    )
    variance = jnp.where(runs.was_thinned.any(0), _variance(values, counts), 0).sum()
    return Found((top + jnp.log(total / planned)).sum(), jnp.sqrt(variance), marginals)


def _variance(values: Array, counts: Array) -> Array:
    """Of the logarithm of each column's mean, for values of at most 1 in the rows that count.

    A few runs seldom show a long tail, so their spread is also read as that of a log-normal distribution. It is widened
    by Student's factor, so that three standard errors cover as much with four runs as with twelve.
    """
    runs, is_alive = counts.sum(dtype=values.dtype), values > 0
    spread = jnp.log(jnp.where(is_alive, values, 1)).var(0, ddof=1, where=is_alive | (is_alive.sum(0) < 2))
    log_normal = jnp.minimum(jnp.expm1(jnp.minimum(spread, 50)) / runs, (jnp.sqrt(spread) + spread / 6) ** 2)
    plain = values.var(0, ddof=1, where=counts) * runs / jnp.maximum(values.sum(0), 1) ** 2
    variance = jnp.maximum(plain, log_normal) * (runs - 1) / (runs - 2.7) + (16 * jnp.finfo(values.dtype).eps) ** 2
    return jnp.where(is_alive.sum(0) > runs / 2, variance, jnp.inf)
