"""OTT-JAX's Sinkhorn as a matching layer, and the search for its fastest setting."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.common import time_calls
from benchmarks.scenes import Scene

MAX_ITERATIONS = 5000


class Setting(NamedTuple):
    in_logs: bool
    momentum: float
    unrolled: bool = False  # the gradient goes back through the iterations, and not through the fixed point

    def __str__(self) -> str:
        return ("log" if self.in_logs else "kernel") + (f", momentum {self.momentum}" if self.momentum != 1 else "")


DEFAULT = Setting(in_logs=True, momentum=1.0)


def solve(ott: Any, setting: Setting, tol: float, unmatched: dict[str, float], logits: Array) -> tuple[Array, ...]:
    """For one matrix: the value, the soft assignment, and whether it converged. Slack goes to dustbins."""
    n, m = logits.shape
    rows, cols = np.ones(n), np.ones(m)
    if unmatched:
        logits = jnp.pad(logits - unmatched["unmatched_rows"] - unmatched["unmatched_cols"], (0, 1))
        rows, cols = np.append(rows, m), np.append(cols, n)
    elif n < m:
        logits, rows = jnp.pad(logits, ((0, 1), (0, 0))), np.append(rows, m - n)
    elif n > m:  # a router, whose columns share the rows equally
        cols *= n / m
    logits, shift = jnp.maximum(logits, -1e4), jnp.zeros(())
    for axis in (1, 0):  # or the kernel would underflow
        top = jax.lax.stop_gradient(logits.max(axis, keepdims=True))
        logits, shift = logits - top, shift + top.ravel() @ (rows if axis else cols)
    mass = rows.sum()
    geometry = ott.geometry.geometry.Geometry(cost_matrix=-logits, epsilon=1.0)
    output = ott.solvers.linear.sinkhorn.Sinkhorn(
        lse_mode=setting.in_logs,
        threshold=tol,
        max_iterations=MAX_ITERATIONS,
        momentum=ott.solvers.linear.acceleration.Momentum(value=setting.momentum),
        **({"implicit_diff": None} if setting.unrolled else {}),
    )(ott.problems.linear.linear_problem.LinearProblem(geometry, jnp.asarray(rows / mass), jnp.asarray(cols / mass)))
    return shift - mass * output.reg_ot_cost, mass * output.matrix[:n, :m], output.converged


def on_stack(ott: Any, setting: Setting, tol: float, scene: Scene) -> Callable[[Array], tuple[Array, ...]]:
    return jax.vmap(functools.partial(solve, ott, setting, tol, scene.unmatched))


def works(step: Callable[[], tuple[Array, Array]]) -> bool:
    """False where the linear solver of a value and gradient gives up, or where the gradient is not finite."""
    try:
        return bool(jnp.isfinite(step()[1]).all())
    except RuntimeError:
        return False


def fastest_setting(ott: Any, tol: float, scene: Scene) -> tuple[Setting, float]:
    """Among the settings that converge on the largest share of the stack, to within a per cent. Also that share."""
    trials, logits = {}, jnp.asarray(scene.logits)
    for setting in itertools.starmap(Setting, itertools.product((False, True), (1.0, 1.7))):
        call = functools.partial(jax.jit(on_stack(ott, setting, tol, scene)), logits)
        _, beliefs, converged = call()
        share = float((converged & jnp.isfinite(beliefs).all((1, 2))).mean())
        trials[setting] = share, time_calls({"": call}, rounds=3)[""].best
    most = max(share for share, _ in trials.values())
    best = min((setting for setting in trials if trials[setting][0] >= most - 0.01), key=lambda x: trials[x][1])
    return best, trials[best][0]
