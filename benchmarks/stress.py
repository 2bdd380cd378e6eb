"""Hard matrices at the default settings in float32: how many converge, and whether any is NaN or out of bounds."""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxperm
from benchmarks.common import parse_arguments, report, show, table
from benchmarks.families import FAMILIES, draw

COUNTS = {3: 1000, 8: 3500, 12: 1000, 40: 100}  # for each family and size
MAX_EXACT = 12


def _problems(count: int, n: int) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    for name in FAMILIES:
        yield name, draw(name, count, n, seed=1), {}
    rng = np.random.default_rng(n)
    mixed = np.concatenate([draw(name, count, n, seed=2) for name in FAMILIES])
    mixed = mixed[rng.choice(len(mixed), count, replace=False)]
    rows, cols = rng.random((2, count, n)) < rng.uniform(0.3, 1, (2, count, 1))
    yield "ragged", np.where(rows[:, :, None] & cols[:, None], mixed, np.nan), {"row_mask": rows, "col_mask": cols}
    rows, cols = np.where(rng.random((2, count, n)) < 0.2, -np.inf, rng.normal(-3, 3, (2, count, n)))
    yield "unmatched weights", mixed, {"unmatched_rows": rows, "unmatched_cols": cols}


@jax.jit
def _examine(logits: jax.Array, options: dict[str, Any]) -> dict[str, jax.Array]:
    def total(logits: jax.Array) -> tuple[jax.Array, jaxperm.Solution]:
        solution = jaxperm.solve(logits, from_logits=True, **options)
        return solution.log_permanent.sum(), solution

    gradient, solution = jax.grad(total, has_aux=True)(logits)
    value, n = solution.log_permanent, logits.shape[-1]
    broken = jax.numpy.isnan(value) | ~jax.numpy.isfinite(gradient).all((1, 2))
    found = {"converged": solution.converged, "sweeps": solution.iterations, "nan": broken}
    if n <= MAX_EXACT:
        exact = jaxperm.log_permanent_exact(logits, from_logits=True, **options)
        margin = 1e-3 + 1e-6 * abs(logits).max((1, 2), where=abs(logits) < 1e8, initial=0) * n + 1e-6 * abs(exact)
        width = n * np.log(2) / (1 if "unmatched_rows" in options or "row_mask" in options else 2)
        found["violation"] = ~((value == exact) | ((value <= exact + margin) & (exact <= value + width + margin)))
    return found


def main() -> int:
    arguments = parse_arguments(__doc__)
    results: dict[str, list[dict[str, Any]]] = {}
    for n, count in ({6: 30} if arguments.quick else COUNTS).items():
        for name, logits, options in _problems(count, n):
            results.setdefault(name, []).append(_examine(logits, options))
    results["**all**"] = [part for parts in results.values() for part in parts]

    rows = []
    for name, parts in results.items():
        converged, sweeps, nans, violations = (
            np.concatenate([part[field] for part in parts if field in part])
            for field in ("converged", "sweeps", "nan", "violation")
        )
        counts = [f"{np.median(sweeps):.0f}", f"{np.percentile(sweeps, 99):.0f}", nans.sum(), violations.sum()]
        rows.append([name, f"{len(converged):,}", f"{converged.mean():.3%}", *counts])
    header = ["Family", "Matrices", "Converged", "Median sweeps", "99th percentile", "NaN", "Bound violations"]
    show("families", table(header, rows[:-1]))
    report(arguments.docs, "numerics.md", "stress", table(header, rows[-1:]))
    return int(nans.any() or violations.any())


if __name__ == "__main__":
    sys.exit(main())
