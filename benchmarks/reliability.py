"""Whether `reliable` and `standard_error` mean what they say, against exact values in float64."""

import warnings

import jax
import numpy as np

import jaxperm
from benchmarks.common import parse_arguments, report, table
from benchmarks.families import FAMILIES, draw
from benchmarks.truth import true_log_permanent

SEED = 11  # the range of `reliable` was fitted on seed 0
SAMPLED_FAMILIES = [
    "uniform",
    "normal",
    "clouds 0.3",
    "planted",
    "block triangular",
    "normal x3",
    "normal x10",
    "clouds 0.03",
]


def corrected(counts: dict[int, int]) -> str:
    rows = []
    for name in FAMILIES:
        parts = []
        for n, count in counts.items():
            logits = draw(name, count, n, SEED)
            truth = true_log_permanent(logits)
            value, reliable = map(np.asarray, jaxperm.log_permanent_corrected(logits, from_logits=True))
            kept = np.abs(truth) < 1e8  # the rest have no matching
            parts.append((np.abs(value[kept] - truth[kept]), reliable[kept]))
        errors, reliable = map(np.concatenate, zip(*parts, strict=True))
        groups = [
            f"{np.median(x):.3f}, {x.max():.3f}" if x.size else "–" for x in (errors[reliable], errors[~reliable])
        ]
        rows.append([name, f"{reliable.mean():.0%}", *groups])
    return table(["Family", "Reliable", "Error if so: median, worst", "If not: median, worst"], rows)


def coverage(sizes: list[int], count: int, keys: int) -> str:
    rows = []
    for name in SAMPLED_FAMILIES:
        parts = []
        for n in sizes:
            logits = draw(name, count, n, SEED)
            truth = true_log_permanent(logits)
            for key in range(keys):
                value, error, effective = jaxperm.log_permanent_sampled(jax.random.key(key), logits, from_logits=True)
                parts.append([np.abs(np.asarray(value) - truth) <= 2 * error, error, effective])
        covered, errors, effective = np.concatenate(parts, axis=1)
        rows.append([name, f"{covered.mean():.1%}", f"{np.median(errors):.4f}", f"{effective.min():.0f}"])
    return table(["Family", "Within ±2 standard errors", "Median standard error", "Fewest effective samples"], rows)


def coverage_when_starved(blocks: int, size: int, count: int) -> str:
    """Large hard matrices whose value is known: independent blocks, with their rows and columns shuffled."""
    n, rng, key, parts = blocks * size, np.random.default_rng(SEED), jax.random.key(0), []
    for name in ("planted", "normal x3", "normal x10"):
        pieces = draw(name, count * blocks, size, SEED)
        truth = true_log_permanent(pieces).reshape(count, blocks).sum(1)
        inside = np.eye(blocks, dtype=bool)[:, None, :, None]
        logits = np.where(inside, pieces.reshape(count, blocks, size, 1, size), -np.inf).reshape(count, n, n)
        logits = logits[:, rng.permutation(n)][:, :, rng.permutation(n)]
        for draws in (256, 4096):
            with warnings.catch_warnings(action="ignore", category=jaxperm.ConvergenceWarning):
                value, error, effective = jaxperm.log_permanent_sampled(key, logits, draws, from_logits=True)
            parts.append([np.abs(np.asarray(value) - truth) <= 2 * error, effective])
    covered, effective = np.concatenate(parts, axis=1)
    ranges = {"below 10": (0, 10), "10 to 100": (10, 100), "100 or more": (100, np.inf)}
    groups = {name: covered[(low <= effective) & (effective < high)] for name, (low, high) in ranges.items()}
    rows = [[name, len(group), f"{group.mean():.0%}"] for name, group in groups.items() if len(group)]
    return table(["Effective samples", "Runs", "Within ±2 standard errors"], rows)


def main() -> None:
    arguments = parse_arguments(__doc__)
    counts = {5: 4} if arguments.quick else {5: 300, 8: 300, 12: 300, 18: 100}
    report(arguments.docs, "error-bars.md", "corrected", corrected(counts))
    report(
        arguments.docs,
        "error-bars.md",
        "coverage",
        coverage([5], 4, 1) if arguments.quick else coverage([8, 20], 20, 25),
    )
    starved = coverage_when_starved(2, 3, 2) if arguments.quick else coverage_when_starved(10, 14, 100)
    report(arguments.docs, "error-bars.md", "starved", starved)


if __name__ == "__main__":
    main()
