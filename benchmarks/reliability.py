"""Whether `reliable` and `standard_error` mean what they say, against exact values in float64."""

import warnings

import jax
import numpy as np

import jaxperm
from benchmarks.common import parse_arguments, report, table
from benchmarks.families import FAMILIES, draw
from benchmarks.scenes import draw_scene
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


def shuffled_blocks(name: str, count: int, blocks: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Large matrices and their log-permanents: independent blocks, with their rows and columns shuffled."""
    n, rng = blocks * size, np.random.default_rng(SEED)
    pieces = draw(name, count * blocks, size, SEED)
    inside = np.eye(blocks, dtype=bool)[:, None, :, None]
    logits = np.where(inside, pieces.reshape(count, blocks, size, 1, size), -np.inf).reshape(count, n, n)
    shuffled = logits[:, rng.permutation(n)][:, :, rng.permutation(n)]
    return shuffled, true_log_permanent(pieces).reshape(count, blocks).sum(1)


def large_matrices(n: int, count: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Matrices and their log-permanents, by family. One without blocks is repeated, since its truth is slow."""
    found = {f"blocks of `{name}`": shuffled_blocks(name, count, n // 10, 10) for name in ("planted", "snapshots")}
    for name in ("normal x3", "normal x10", "trained"):
        logits = draw_scene(name, 1, n).logits
        found[f"`{name}`"] = logits.repeat(count, 0), true_log_permanent(logits).repeat(count)
    return found


def coverage_when_large(sizes: list[int], count: int, samples: list[int]) -> tuple[str, str]:
    """By family with the most samples, and by the effective sample size over all runs."""
    by_family, runs = [], []
    for n in sizes:
        for name, (logits, truth) in large_matrices(n, count).items():
            for num_samples in samples:
                with warnings.catch_warnings(action="ignore", category=jaxperm.ConvergenceWarning):
                    result = jaxperm.log_permanent_sampled(jax.random.key(0), logits, num_samples, from_logits=True)
                value, error, effective = map(np.asarray, result)
                is_covered = np.abs(value - truth) <= 2 * error
                runs.append([is_covered, effective])
            typical_error = np.sqrt(np.mean((value - truth) ** 2))
            by_family.append([name, n, f"{typical_error:.2f}", f"{np.median(error):.2f}", f"{is_covered.mean():.0%}"])

    covered, effective = np.concatenate(runs, axis=1)
    ranges = {"below 3": (0, 3), "3 to 10": (3, 10), "10 to 100": (10, 100), "100 or more": (100, np.inf)}
    groups = {name: covered[(low <= effective) & (effective < high)] for name, (low, high) in ranges.items()}
    by_effective = [[name, len(group), f"{group.mean():.0%}"] for name, group in groups.items() if len(group)]
    return (
        table(["Family", "n", "Typical error", "Median standard error", "Within ±2 standard errors"], by_family),
        table(["Effective samples", "Runs", "Within ±2 standard errors"], by_effective),
    )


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
    sizes, count, samples = ([10], 2, [16]) if arguments.quick else ([100, 200], 60, [64, 256, 1024])
    by_family, by_effective_samples = coverage_when_large(sizes, count, samples)
    report(arguments.docs, "error-bars.md", "large", by_family)
    report(arguments.docs, "error-bars.md", "starved", by_effective_samples)


if __name__ == "__main__":
    main()
