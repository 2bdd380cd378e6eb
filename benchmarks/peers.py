"""jaxperm beside Pyro's OneOneMatching and OTT-JAX's Sinkhorn: time, and error against the true log-permanent."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.common import duration, optional, parse_arguments, show, table, time_calls
from benchmarks.families import draw
from benchmarks.truth import true_log_permanent

# Family, n and the size of the stack.
WORKLOADS = [
    ("uniform", 8, 8192),
    ("uniform", 20, 2048),
    ("uniform", 200, 32),
    ("clouds 0.3", 8, 8192),
    ("clouds 0.03", 8, 2048),
    ("planted", 20, 512),
]
CHECKED = 200  # matrices of each stack are held against the truth, and fewer where that is sampled
PYRO_ITERATIONS = (1, 2, 3, 5, 10, 20, 30, 50)
PYRO_TOLERANCE = 0.01  # in nats

Solver = Callable[[np.ndarray], Callable[[], Any]]  # takes logits to the device, and gives the call to time


def _jitted(function: Callable[[jax.Array], Any]) -> Solver:
    return lambda logits: functools.partial(jax.jit(function), jnp.asarray(logits))


def _sinkhorn(ott: Any, in_logs: bool, logits: jax.Array) -> jax.Array:
    """The scaling's value, plus log(n!/n^n) to make it exact on a constant matrix."""
    n = len(logits)
    geometry = ott.geometry.geometry.Geometry(cost_matrix=-logits, epsilon=1.0)  # a kernel_matrix is twice as slow
    problem = ott.problems.linear.linear_problem.LinearProblem(geometry)
    output = ott.solvers.linear.sinkhorn.Sinkhorn(lse_mode=in_logs)(problem)
    return math.lgamma(n + 1) - 2 * n * math.log(n) - output.f.sum() - output.g.sum()


def _pyro(distributions: Any, logits: np.ndarray) -> Callable[[], Any]:
    """It takes one matrix at a time, so only the first few are timed.

    It has no stopping rule, and gets the fewest iterations whose values are on average close to those of the most.
    """
    import torch

    stack = torch.tensor(logits[:CHECKED], device="cuda" if torch.cuda.is_available() else "cpu")

    def value(matrix: Any, iterations: int) -> float:
        matching = distributions.OneOneMatching(matrix, bp_iters=iterations, validate_args=False)
        try:
            return float(matching.log_partition_function)
        except AssertionError:  # its result was not finite
            return math.nan

    def values(iterations: int) -> np.ndarray:
        with torch.inference_mode():
            return np.array([value(matrix, iterations) for matrix in stack])

    best = values(PYRO_ITERATIONS[-1])
    enough = (count for count in PYRO_ITERATIONS[:-1] if np.abs(values(count) - best).mean() <= PYRO_TOLERANCE)
    return functools.partial(values, next(enough, PYRO_ITERATIONS[-1]))


def _solvers() -> dict[str, Solver]:
    solvers = {
        "jaxperm": _jitted(lambda x: jaxperm.log_permanent(x, from_logits=True)),
        "jaxperm, corrected": _jitted(lambda x: jaxperm.log_permanent_corrected(x, from_logits=True).log_permanent),
    }
    if ott := optional("ott"):
        solvers["OTT-JAX, log mode"] = _jitted(jax.vmap(functools.partial(_sinkhorn, ott, True)))
        solvers["OTT-JAX, kernel mode"] = _jitted(jax.vmap(functools.partial(_sinkhorn, ott, False)))
    if distributions := optional("pyro.distributions"):
        solvers["Pyro"] = functools.partial(_pyro, distributions)
    return solvers


def main() -> None:
    arguments = parse_arguments(__doc__)
    workloads = [("uniform", 5, 16)] if arguments.quick else WORKLOADS
    solvers, rows = _solvers(), []
    for family, n, count in workloads:
        logits, title = draw(family, count, n), f"{family}, n = {n}"
        truth = true_log_permanent(logits[: CHECKED if n <= 20 else 4])
        calls = {name: solver(logits) for name, solver in solvers.items()}
        timings, seconds = time_calls(calls, rounds=3), {}
        for name, call in calls.items():
            values = np.asarray(call())
            seconds[name], errors = timings[name].best / len(values), values[: len(truth)] - truth
            failed, errors = np.mean(~np.isfinite(values)), errors[np.isfinite(errors)]
            accuracy = (
                [f"{errors.mean():+.3f}", f"{errors.std():.3f}", f"{abs(errors).max():.3f}"]
                if errors.size
                else ["–"] * 3
            )
            ratio = seconds[name] / seconds["jaxperm"]
            speed = [duration(seconds[name]), f"{ratio:,.1f}", f"{timings[name].compiling:.1f} s"]
            rows.append([title if name == "jaxperm" else "", name, *speed, *accuracy, f"{failed:.0%}"])
    header = ["Matrices", "Solver", "Time each", "Ratio", "Compiling", "Mean error", "Spread", "Worst", "Not finite"]
    show("peers", table(header, rows), timed=True)


if __name__ == "__main__":
    main()
