"""`gram` on 3,000 pen digits, beside `log_permanent` on ready-made matrices of the same pairs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.common import duration, parse_arguments, show, table, time_calls
from benchmarks.datasets import pen_digits
from benchmarks.families import gaussian

SIGMA = 0.3


def main() -> None:
    arguments = parse_arguments(__doc__)
    points, _ = pen_digits(20 if arguments.quick else 3000)
    pairs = len(points) * (len(points) + 1) // 2
    i, j = np.random.default_rng(0).integers(len(points), size=(2, min(pairs, 1_000_000)))
    weights = jnp.asarray(np.exp(gaussian(points[i], points[j], SIGMA)))
    calls = {
        "`log_permanent`": functools.partial(jax.jit(jaxperm.log_permanent), weights),
        "`gram`": functools.partial(jaxperm.gram, points, sigma=SIGMA, progress=False),
    }
    times = time_calls(calls, rounds=3)
    rows, base = [], times["`log_permanent`"].best / len(weights)
    for (name, timing), count in zip(times.items(), (len(weights), pairs), strict=True):
        each = timing.best / count
        rows.append(
            [name, f"{count:,}", duration(timing.best), duration(timing.first), duration(each), f"{each / base:.2f}"]
        )
    header = ["Call", "Pairs", "Time", "First call", "Each pair", "Ratio"]
    show("gram", table(header, rows), timed=True)


if __name__ == "__main__":
    main()
