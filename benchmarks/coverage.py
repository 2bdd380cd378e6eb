"""Whether `estimate`'s standard error means what it says, over many keys, on matrices whose permanent is known."""

from typing import Any

import jax
import numpy as np

import jaxperm
from benchmarks import known
from benchmarks.common import parse_arguments, report, table
from benchmarks.families import draw
from benchmarks.truth import true_log_permanent

KEYS = 100


def _cases() -> list[tuple[str, tuple[Any, float], int]]:
    """The widths are far below the default, at which most of these would be exact."""
    peaked, large = draw("normal x3", 1, 24), draw("normal x3", 1, 200)
    truth = float(true_log_permanent(peaked, max_exact=24)[0])
    return [
        ("16 × 16 board", known.board(16), 16),
        ("16 × 16 board", known.board(16), 128),
        ("32 × 32 board", known.board(32), 64),
        ("Cauchy, n = 40", known.borchardt(40), 64),
        ("band of 13, n = 200", known.band(200, 6), 32),
        ("10 `planted` blocks of 16", known.blocks("planted", 10, 16), 16),
        ("10 `snapshots` blocks of 16", known.blocks("snapshots", 10, 16), 16),
        ("`normal x3`, n = 24", (peaked[0], truth), 64),
        ("`normal x3`, n = 200", (large[0], float(true_log_permanent(large)[0])), 64),
    ]


def _row(matrix: Any, truth: float, width: int, keys: int) -> list[str]:
    run = jax.jit(lambda key, matrix: jaxperm.estimate(key, matrix, width, from_logits=True)[:2])
    values, claimed = np.array([run(jax.random.key(seed), matrix) for seed in range(keys)], float).T
    errors, claimed = (values - truth)[claimed < np.inf], claimed[claimed < np.inf]
    covered = np.abs(errors) <= 3 * claimed + 2e-6 * abs(truth)  # float32 rounds the value itself
    sizes = [f"{np.sqrt(np.mean(errors**2)):.2g}", f"{np.median(claimed):.2g}"]
    return [str(width), *sizes, f"{covered.mean():.0%}", str(keys - len(errors))]


def main() -> None:
    arguments = parse_arguments(__doc__)
    cases, keys = ([("8 × 8 board", known.board(8), 8)], 3) if arguments.quick else (_cases(), KEYS)
    rows = [[name, *_row(matrix, truth, width, keys)] for name, (matrix, truth), width in cases]
    header = ["Matrix", "Width", "Typical error", "Median standard error", "Within 3 standard errors", "Failed"]
    report(arguments.docs, "error-bars.md", "estimate", table(header, rows))


if __name__ == "__main__":
    main()
