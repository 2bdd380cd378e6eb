"""Time and peak memory of one sparse matrix, from a thousand rows to a million, and where a dense array is faster."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

import jaxperm
from benchmarks.common import duration, parse_arguments, report, rounded, table, time_calls
from benchmarks.scenes import particles

# The rows, and how far a particle's candidates reach.
SCENES = [
    (1000, 1.5),
    (1000, 3),
    (1000, 6),
    (10**5, 1.5),
    (10**6, 1.5),
]
MAX_DENSE = 4000


@jax.jit
def _solve(logits: Any) -> tuple[jax.Array, ...]:
    solution = jaxperm.solve(logits, from_logits=True, unmatched_rows=-2.0, unmatched_cols=-2.0)
    return solution.marginals, solution.iterations, solution.converged


def _megabytes(program: Any) -> str:
    memory = program.memory_analysis()
    total = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return f"{rounded(total / 1e6, 2)} MB"


def growth(scenes: Sequence[tuple[int, float]]) -> str:
    rows = []
    for n, reach in scenes:
        matrix = jax.device_put(particles(n, reach))
        inputs = [matrix]
        if n <= MAX_DENSE:
            inputs.append(jnp.full((n, n), -jnp.inf).at[matrix.rows, matrix.cols].set(matrix.values))
        programs = [_solve.lower(logits).compile() for logits in inputs]
        calls = {k: functools.partial(program, inputs[k]) for k, program in enumerate(programs)}
        timings, (_, sweeps, converged) = time_calls(calls, rounds=3 if n < 10**6 else 1), calls[0]()
        cells = [cell for k in calls for cell in (duration(timings[k].best), _megabytes(programs[k]))]
        status = f"{sweeps}" if converged else f"{sweeps}, not converged"
        rows.append([f"{n:,}", f"{len(matrix.values) / n:.0f}", status, *cells, "–", "–"][:7])
    return table(["Rows", "Pairs in a row", "Sweeps", "Sparse: time", "Memory", "Dense: time", "Memory"], rows)


def main() -> None:
    arguments = parse_arguments(__doc__)
    report(arguments.docs, "performance.md", "sparse", growth([(50, 1.5)] if arguments.quick else SCENES), timed=True)


if __name__ == "__main__":
    main()
