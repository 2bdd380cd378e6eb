"""The default path on real input: the 360,000 Gaussian matrices between the first 600 UCI pen digits."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.common import duration, parse_arguments, show, table, time_calls
from benchmarks.datasets import pen_digits
from benchmarks.families import gaussian
from benchmarks.truth import true_log_permanent

SIGMA = 0.3
ROUNDING = 1e-4


def main() -> int:
    arguments = parse_arguments(__doc__)
    points, _ = pen_digits(30 if arguments.quick else 600)
    host = np.exp(gaussian(points[:, None], points, SIGMA)).reshape(-1, 8, 8)
    weights, log_permanent = jnp.asarray(host), jax.jit(jaxperm.log_permanent)
    timing = time_calls({"value": lambda: log_permanent(weights)})["value"]
    solution = jaxperm.solve(weights)
    sweeps = np.asarray(solution.iterations)

    sample = np.random.default_rng(0).choice(len(host), 20 if arguments.quick else 2000, replace=False)
    gaps, width = true_log_permanent(np.log(host[sample])) - np.asarray(solution.log_permanent)[sample], 4 * np.log(2)
    violations = np.count_nonzero(~((gaps >= -ROUNDING) & (gaps <= width + ROUNDING)))
    rows = [
        ["Matrices, 8 × 8", f"{len(host):,}"],
        ["Time", f"{duration(timing.best)}, or {len(host) / timing.best:,.0f} matrices per second"],
        ["First call, with compilation", duration(timing.first)],
        ["Sweeps: median, 99th percentile, most", ", ".join(f"{x:.0f}" for x in np.percentile(sweeps, [50, 99, 100]))],
        ["Converged", f"{np.asarray(solution.converged).mean():.3%}"],
        [f"Exact less Bethe, on {len(sample):,} of them", f"{gaps.min():.2f} to {gaps.max():.2f} nats"],
        [f"Of those, outside the proven 0 to {width:.2f}", str(violations)],
    ]
    show("pen digits", table(["Pen digits", "Measured"], rows), timed=True)
    return int(violations > 0)


if __name__ == "__main__":
    sys.exit(main())
