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
from jaxperm._estimators.estimate.steps import Steps, plan_steps
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._problem.problem import Edges, Pattern
from jaxperm._runtime.loops import while_loop
from jaxperm._runtime.trees import map_arrays

# A matrix with many steps gets fewer runs, so that they take about `_STEP_BUDGET` steps together.
_MAX_RUNS = 12
_MIN_RUNS = 4
_STEP_BUDGET = 8000
# Shorter batches are correlated. On SuiteSparse's dwt_878 these give nine tenths of the spread between 64 runs.
_BATCH_STEPS = 384


class _Replicates(NamedTuple):
    done: Array  # () the number of runs so far
    needs_more: Array  # ()
    runs: Run  # with a leading axis of `_MAX_RUNS`. The latest run also stands in for all that are not done


def average_runs(key: Array, pattern: Pattern, weights: Edges, beliefs: Edges, width: int) -> RandomEstimate:
    """For one edge list with slack. A line without a positive belief is left out, with its unmatched weight."""
    steps, step_count = plan_steps(pattern, weights, beliefs)
    run_count = jnp.clip(_STEP_BUDGET // jnp.maximum(step_count, 1), _MIN_RUNS, _MAX_RUNS)
    is_counted = (jnp.arange(_MAX_RUNS) < run_count)[:, None]
    runs = _replicate(key, steps, step_count, run_count, pattern.shape, width)

    log_largest = runs.log_values.max(0)
    log_scale = jnp.where(log_largest > -jnp.inf, log_largest, 0)
    values = jnp.where(is_counted, jnp.exp(runs.log_values - log_scale), 0)  # (runs, blocks)
    total = jnp.maximum(values.sum(0), 1)
    marginals = _average_marginals(runs, values / total, steps, weights)
    by_block = _variance_of_log_mean(values, is_counted, *_batch_variances(runs, values > 0, steps))
    variance = jnp.where(runs.was_resampled.any(0), by_block, 0).sum()
    return RandomEstimate((log_largest + jnp.log(total / run_count)).sum(), jnp.sqrt(variance), marginals)


def _replicate(
    key: Array, steps: Steps, step_count: Array, run_count: Array, shape: tuple[int, int], width: int
) -> Run:
    """`run_count` runs along a leading axis. One is enough if it resampled nothing, since all would be the same."""

    def add_run(last: _Replicates) -> _Replicates:
        run = forward_backward(jax.random.fold_in(key, last.done), steps, step_count, shape, width)
        is_pending = jnp.arange(_MAX_RUNS) >= last.done
        runs = map_arrays(lambda old, new: jax.vmap(jnp.where, (0, None, 0))(is_pending, new, old), last.runs, run)
        done = last.done + 1
        return _Replicates(done, (done < run_count) & runs.was_resampled.any(), runs)

    blank = map_arrays(lambda x: jnp.broadcast_to(x, (_MAX_RUNS, *x.shape)), blank_run(steps, shape[0]))
    start = _Replicates(jnp.int32(0), jnp.bool_(True), blank)
    return while_loop(lambda state: state.needs_more, add_run, start, reads=(steps, jax.random.key_data(key))).runs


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
