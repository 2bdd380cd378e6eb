"""OTT-JAX's Sinkhorn as a matching layer, and the search for its fastest setting."""

import functools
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
    in_logs: bool = True
    momentum: float = 1.0
    check_every: int = 10  # iterations between two tests of the stopping rule
    one_by_one: bool = False  # under `vmap` every matrix runs for as long as the slowest
    unrolled: bool = False  # the gradient goes back through the iterations, and not through the fixed point

    def __str__(self) -> str:
        words = {
            "log" if self.in_logs else "kernel": True,
            f"momentum {self.momentum}": self.momentum != DEFAULT.momentum,
            f"tests every {self.check_every}": self.check_every != DEFAULT.check_every,
            "one by one": self.one_by_one,
        }
        return ", ".join(word for word, applies in words.items() if applies)


DEFAULT = Setting()
# The search tries all of the first list. It then makes each change of the second in turn, and keeps those that help.
_STARTS = [Setting(in_logs, momentum) for in_logs in (True, False) for momentum in (1.0, 1.7)]
_CHANGES: list[dict[str, Any]] = [{"one_by_one": True}, {"momentum": 1.4}, {"check_every": 5}]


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
    geometry = ott.geometry.geometry.Geometry(cost_matrix=-logits, epsilon=1.0)  # a kernel_matrix is twice as slow
    output = ott.solvers.linear.sinkhorn.Sinkhorn(
        lse_mode=setting.in_logs,
        threshold=tol,
        inner_iterations=setting.check_every,
        max_iterations=MAX_ITERATIONS,
        momentum=ott.solvers.linear.acceleration.Momentum(value=setting.momentum),
        **({"implicit_diff": None} if setting.unrolled else {}),
    )(ott.problems.linear.linear_problem.LinearProblem(geometry, jnp.asarray(rows / mass), jnp.asarray(cols / mass)))
    return shift - mass * output.reg_ot_cost, mass * output.matrix[:n, :m], output.converged


def on_stack(ott: Any, setting: Setting, tol: float, scene: Scene) -> Callable[[Array], tuple[Array, ...]]:
    solve_one = functools.partial(solve, ott, setting, tol, scene.unmatched)
    return functools.partial(jax.lax.map, solve_one) if setting.one_by_one else jax.vmap(solve_one)


def works(step: Callable[[], tuple[Array, Array]]) -> bool:
    """False where the linear solver of a value and gradient gives up, or where the gradient is not finite."""
    try:
        return bool(jnp.isfinite(step()[1]).all())
    except RuntimeError:
        return False


def fastest_setting(ott: Any, tol: float, scene: Scene) -> tuple[Setting, float]:
    """Among the settings that converge on the largest share of the stack, to within a per cent. Also that share."""
    logits = jnp.asarray(scene.logits)

    @functools.cache
    def share_and_seconds(setting: Setting) -> tuple[float, float]:
        call = functools.partial(jax.jit(on_stack(ott, setting, tol, scene)), logits)
        _, beliefs, converged = call()
        return float((converged & jnp.isfinite(beliefs).all((1, 2))).mean()), time_calls({"": call}, rounds=2)[""].best

    def better(best: Setting, trial: Setting) -> Setting:
        (share, seconds), (best_share, best_seconds) = share_and_seconds(trial), share_and_seconds(best)
        return trial if share > best_share + 0.01 or (share >= best_share - 0.01 and seconds < best_seconds) else best

    best = functools.reduce(better, _STARTS)
    for change in _CHANGES:
        best = better(best, best._replace(**change))
    return best, share_and_seconds(best)[0]
