"""Figure 1, and the claim that the solution depends on neither the start nor the damping. In float64."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.common import duration, float64, new_figure, report, save_figure, show, table, time_calls
from benchmarks.paper.ranking import random_matrices

TOL = 1e-10
SIZES = [5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 200, 500, 1000]
LISTED = {5, 8, 10, 20, 50, 200, 1000}
STARTS = 10


def growth(sizes: list[int], docs: Path | None) -> None:
    solve = jax.jit(functools.partial(jaxperm.solve, tol=TOL))
    seconds, sweeps, rows = [], [], []
    for n in sizes:
        weights = jnp.asarray(random_matrices(min(1000, max(5, 2**21 // n**2)), n, seed=0))
        timing, solution = time_calls({n: functools.partial(solve, weights)}, rounds=3)[n], solve(weights)
        low, median, high = np.percentile(solution.iterations, [5, 50, 95])
        seconds.append(timing.best / len(weights))
        sweeps.append((low, median, high))
        if n in LISTED:
            spread = f"{median:.0f} ({low:.0f} to {high:.0f})"
            converged = f"{np.asarray(solution.converged).mean():.1%}"
            rows.append([n, len(weights), spread, converged, duration(seconds[-1]), f"{timing.compiling:.1f} s"])

    figure, (by_time, by_sweeps) = new_figure(2)
    by_time.loglog(sizes, 1e6 * np.array(seconds), "o-", markersize=4)
    by_time.set(xlabel="n", ylabel="µs per matrix")
    lows, medians, highs = np.transpose(sweeps)
    by_sweeps.semilogx(sizes, medians, "o-", markersize=4, label="median")
    by_sweeps.fill_between(sizes, lows, highs, alpha=0.25, label="5th to 95th percentile")
    by_sweeps.set(xlabel="n", ylabel="sweeps", ylim=(0, None))
    by_sweeps.legend()
    save_figure(docs, "paper-1", figure)
    header = ["n", "Matrices", "Sweeps: median (5% to 95%)", "Converged", "Time each", "Compiling"]
    report(docs, "paper.md", "figure 1", table(header, rows), timed=True)


def agreement(sizes: list[int], count: int) -> str:
    rows = []
    for n in sizes:
        weights = np.broadcast_to(random_matrices(count, n, seed=1), (STARTS, count, n, n))
        plain = jaxperm.solve(weights, tol=TOL)
        starts = 2 * np.random.default_rng(n).normal(size=weights.shape)
        for damping in (0.0, 0.5, 0.9):
            other = jaxperm.solve(weights, tol=TOL, init=starts, damping=damping)
            gaps = [f"{abs(a - b).max():.0e}" for a, b in zip(plain[:2], other[:2], strict=True)]
            rows.append(
                [n, damping, f"{np.asarray(other.converged).mean():.1%}", f"{np.median(other.iterations):.0f}", *gaps]
            )
    return table(["n", "Damping", "Converged", "Median sweeps", "Largest change in the value", "In a belief"], rows)


def run(quick: bool, docs: Path | None) -> None:
    with float64():
        growth([5, 10] if quick else SIZES, docs)
        show("starts", agreement([5], 5) if quick else agreement([5, 10, 50], 100))
