"""The mean of independent runs of the frontier sum, and a standard error from their spread.

The permanent is the product over the connected blocks, whose estimates are independent. So each is averaged apart,
and the variances of their logarithms add up. So, nearly, do those of a long block's batches of consecutive steps, as in
the method of batch means. That steadies the error bar of a large matrix, which gets only a few runs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.estimate.frontier import Run, blank_run, forward_backward
from jaxperm._estimators.estimate.ordering import order_rows
from jaxperm._estimators.estimate.steps import Steps, plan_steps
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._problem.problem import Edges, Pattern, per_matrix
from jaxperm._runtime.loops import count_of, while_loop
from jaxperm._runtime.trees import map_arrays

# A matrix with many steps gets fewer runs, so that they take about `_STEP_BUDGET` steps together.
MAX_RUNS = 12
MIN_RUNS = 4
_STEP_BUDGET = 8000
# Shorter batches are correlated. On SuiteSparse's dwt_878 these give nine tenths of the spread between 64 runs.
_BATCH_STEPS = 384


class Effort(NamedTuple):
    width: int
    max_runs: int = MAX_RUNS
    max_log_states: Array | float = jnp.inf  # if the frontier would be larger, nothing is run and the error is inf


class _Replicates(NamedTuple):
    done: Array  # () the number of runs so far
    is_random: Array  # (blocks,) whether the next run has to take the block
    runs: Run  # along a leading axis. The latest run also stands in for all that are not done


def average_runs(key: Array, pattern: Pattern, weights: Edges, beliefs: Edges, effort: Effort) -> RandomEstimate:
    """For one edge list with slack. A line without a positive belief is left out, with its unmatched weight."""
    width, max_runs, max_log_states = effort
    order = order_rows(pattern, beliefs.pairs)
    gives_up = order.log_states > max_log_states
    steps, step_count = plan_steps(pattern, weights, beliefs, order.positions)
    run_count, _, runs = _replicate(key, steps, jnp.where(gives_up, 0, step_count), pattern.shape, width, max_runs)
    run_count = jnp.maximum(run_count, MIN_RUNS)
    is_counted = (jnp.arange(max_runs) < run_count)[:, None]

    log_largest = runs.log_values.max(0)
    log_scale = jnp.where(log_largest > -jnp.inf, log_largest, 0)
    values = jnp.where(is_counted, jnp.exp(runs.log_values - log_scale), 0)  # (runs, blocks)
    total = jnp.maximum(values.sum(0), 1)
    marginals = _average_marginals(runs, values / total, steps, weights)
    by_block = _variance_of_log_mean(values, is_counted, *_batch_variances(runs, values > 0, steps))
    variance = jnp.where(gives_up, jnp.inf, jnp.where(runs.was_resampled.any(0), by_block, 0).sum())
    return RandomEstimate((log_largest + jnp.log(total / run_count)).sum(), jnp.sqrt(variance), marginals)


def _replicate(
    key: Array, steps: Steps, step_count: Array, shape: tuple[int, int], width: int, max_runs: int
) -> _Replicates:
    """Only the first run takes a block that needed no resampling, since all would give it the same."""
    max_steps = len(steps.block)

    def steps_of(is_random: Array) -> Array:
        return is_random[steps.block] & (jnp.arange(max_steps) < step_count)

    def needs_more(last: _Replicates) -> Array:
        count = count_of(steps_of(last.is_random))
        return (count > 0) & (last.done < jnp.clip(_STEP_BUDGET // jnp.maximum(count, 1), MIN_RUNS, max_runs))

    def add_run(last: _Replicates) -> _Replicates:
        is_taken = steps_of(last.is_random)
        place = jnp.cumsum(is_taken, dtype=jnp.int32) - 1
        own_steps = map_arrays(lambda x: x.at[jnp.where(is_taken, place, max_steps)].set(x, mode="drop"), steps)
        run = forward_backward(jax.random.fold_in(key, last.done), own_steps, place[-1] + 1, shape, width)

        def store(old: Array, new: Array, is_new: Array) -> Array:
            is_pending = (jnp.arange(max_runs) >= last.done)[:, None] & is_new
            return jnp.where(per_matrix(is_pending, old), new, old)

        runs = Run(
            log_values=store(last.runs.log_values, run.log_values, last.is_random),
            log_weights=store(last.runs.log_weights, run.log_weights[place], is_taken),
            marginals=store(last.runs.marginals, run.marginals[place], is_taken),
            free_probability=store(last.runs.free_probability, run.free_probability[place], is_taken),
            was_resampled=store(last.runs.was_resampled, run.was_resampled, last.is_random),
        )
        return _Replicates(last.done + 1, runs.was_resampled[0], runs)

    blank = map_arrays(lambda x: jnp.broadcast_to(x, (max_runs, *x.shape)), blank_run(steps, shape[0]))
    start = _Replicates(jnp.int32(0), jnp.ones(shape[0], bool), blank)
    return while_loop(needs_more, add_run, start, reads=(steps, jax.random.key_data(key)))


def _average_marginals(runs: Run, shares: Array, steps: Steps, like: Edges) -> Edges:
    """Weighted by each run's share `(runs, blocks)` of its block's value, and moved from the steps to the edges."""
    step_shares = shares[:, steps.block, None]
    taken = (step_shares * runs.marginals).sum(0)
    free = (step_shares * runs.free_probability).sum(0)

    # A line is unmatched if it is free after the step that closes it.
    closed_row = jnp.where(steps.closes_row, steps.row, len(like.rows))
    closed_cols = jnp.where(steps.closes_col, steps.col, len(like.cols))
    return Edges(
        jnp.zeros_like(like.pairs).at[steps.edge].set(taken, mode="drop"),
        jnp.zeros_like(like.rows).at[closed_row].set(free[:, -1], mode="drop"),
        jnp.zeros_like(like.cols).at[closed_cols].set(free[:, :-1], mode="drop"),
    )


def _batch_variances(runs: Run, is_alive: Array, steps: Steps) -> tuple[Array, Array]:
    """For each block, the variance of one run's log-value, as the sum of those of its batches' gains.

    Also Satterthwaite's effective number of batches. Only the runs that are `(runs, blocks)` alive count.
    """
    time = jnp.arange(len(steps.block), dtype=jnp.int32)
    block_start = lax.cummax(jnp.where(jnp.roll(steps.ends_block, 1), time, 0))
    batch_start = time - (time - block_start) % _BATCH_STEPS
    ends_batch = steps.ends_block | (time - batch_start == _BATCH_STEPS - 1)

    counts = is_alive[:, steps.block]
    log_weights = jnp.where(counts, runs.log_weights, 0)
    gains = log_weights - jnp.where(batch_start > block_start, log_weights[:, batch_start - 1], 0)
    variances = jnp.where(ends_batch, gains.var(0, ddof=1, where=counts | (counts.sum(0) < 2)), 0)

    by_block = jnp.zeros(is_alive.shape[1], gains.dtype).at[steps.block]
    total, squares = by_block.add(variances, mode="drop"), by_block.add(variances**2, mode="drop")
    return total, jnp.maximum(total**2 / jnp.where(squares > 0, squares, 1), 1)


def _variance_of_log_mean(values: Array, is_counted: Array, log_variance: Array, batches: Array) -> Array:
    """For each block, from `(runs, blocks)` values of at most 1. It is inf where half of the runs or more died.

    A few runs seldom show a long tail, so their spread is also read as that of a log-normal distribution. It is widened
    by Student's factor, so that three standard errors cover as much with few degrees of freedom as with many.
    """
    run_count = is_counted.sum(dtype=values.dtype)
    log_normal = jnp.expm1(jnp.minimum(log_variance, 50)) / run_count
    # Three standard errors need not exceed three deviations of one run's logarithm, plus its bias of half the variance.
    log_normal = jnp.minimum(log_normal, (jnp.sqrt(log_variance) + log_variance / 6) ** 2)
    # The values' own spread sees dead runs and correlated batches, but has the degrees of freedom of one batch.
    delta_method = values.var(0, ddof=1, where=is_counted) * run_count / jnp.maximum(values.sum(0), 1) ** 2
    variance = log_normal + jnp.maximum(delta_method - log_normal, 0) / batches

    freedom = (run_count - 1) * batches
    rounding = (16 * jnp.finfo(values.dtype).eps) ** 2
    return jnp.where((values > 0).sum(0) > run_count / 2, variance * freedom / (freedom - 1.7) + rounding, jnp.inf)
