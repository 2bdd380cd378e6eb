"""Error against time for every method, and the exact one beside The Walrus."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.common import (
    duration,
    float64,
    new_figure,
    optional,
    parse_arguments,
    report,
    rounded,
    save_figure,
    show,
    table,
    time_calls,
)
from benchmarks.families import draw
from benchmarks.truth import MAX_EXACT, true_log_permanent

KINDS = {"dense": "normal", "peaked": "normal x10", "sparse": "planted"}
COUNTS = {8: 512, 20: 64, 50: 8, 200: 2}
ESTIMATE_COUNT = 2  # `estimate` can take many seconds for each
MARKERS = "os^D"  # one for each n
METHODS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "Bethe": lambda x: jaxperm.log_permanent(x, from_logits=True),
    "middle of the bounds": lambda x: jnp.add(*jaxperm.log_permanent_bounds(x, from_logits=True)) / 2,
    "corrected": lambda x: jaxperm.log_permanent_corrected(x, from_logits=True).log_permanent,
    "sampled": lambda x: jaxperm.log_permanent_sampled(jax.random.key(0), x, from_logits=True).log_permanent,
    "estimate": lambda x: jaxperm.estimate(jax.random.key(0), x, from_logits=True).log_permanent,
    "exact": lambda x: jaxperm.log_permanent_exact(x, from_logits=True),
}
COMPILED = {name: jax.jit(method) for name, method in METHODS.items()}


def error_against_time(counts: dict[int, int], docs: Path | None) -> None:
    figure, panels = new_figure(len(KINDS), sharey=True)
    rows = []
    for panel, (kind, family) in zip(panels, KINDS.items(), strict=True):
        curves: dict[str, list[tuple[float, float]]] = {name: [] for name in METHODS}
        for n, count in counts.items():
            logits = draw(family, count, n)
            truth, names = true_log_permanent(logits), [name for name in METHODS if name != "exact" or n <= MAX_EXACT]
            sizes = {name: min(count, ESTIMATE_COUNT) if name == "estimate" and n > 8 else count for name in names}
            calls = {name: functools.partial(COMPILED[name], jnp.asarray(logits[: sizes[name]])) for name in names}
            cells = dict.fromkeys(METHODS, "–")
            for name, timing in time_calls(calls, rounds=2).items():
                error = np.abs(np.asarray(calls[name]()) - truth[: sizes[name]]).mean()
                cells[name] = f"{error:.2g} in {duration(timing.best / sizes[name])}"
                curves[name].append((1e6 * timing.best / sizes[name], error))
            rows.append([kind, n, *cells.values()])
        for name, curve in curves.items():
            (line,) = panel.loglog(*np.transpose(curve), linewidth=1, label=name)
            for marker, point in zip(MARKERS, curve, strict=False):
                panel.plot(*point, marker, color=line.get_color(), markersize=5)
        panel.set(title=kind, xlabel="µs per matrix")
        panel.margins(0.08)
    panels[0].set_ylabel("mean absolute error, nats")
    for marker, n in zip(MARKERS, counts, strict=False):
        panels[0].plot([], [], marker, color="gray", label=f"n = {n}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=10, fontsize=8)
    save_figure(docs, "methods", figure)
    report(docs, "which-method.md", "methods", table(["Kind", "n", *map(str.capitalize, METHODS)], rows), timed=True)


def crossover(sizes: Sequence[int]) -> str:
    """The exact method's time over each other's."""
    rows, others = [], ("Bethe", "corrected", "sampled")
    for n in sizes:
        row = [str(n)]
        for family in (KINDS["dense"], KINDS["peaked"]):
            logits = jnp.asarray(draw(family, 256 if n <= 14 else 64, n))
            times = time_calls(
                {name: functools.partial(COMPILED[name], logits) for name in (*others, "exact")}, rounds=3
            )
            row += [rounded(times["exact"].best / times[name].best, 2) for name in others]
        rows.append(row)
    return table(["n", *(f"{kind}: {name}" for kind in ("Dense", "Peaked") for name in others)], rows)


def beside_walrus(walrus: Any, sizes: Sequence[int]) -> str:
    """The Walrus gets the faster of its two formulas."""

    def permanents(stack: np.ndarray, formula: str) -> np.ndarray:
        return np.array([walrus.perm(matrix, method=formula) for matrix in stack])

    rows = []
    for n in sizes:
        count = max(1, 2**20 >> n)
        weights = np.exp(draw("uniform", count, n), dtype=np.float64)
        with float64():
            calls: dict[str, Callable[[], Any]] = {
                "ours": functools.partial(jax.jit(jaxperm.log_permanent_exact), jnp.asarray(weights)),
                "bbfg": functools.partial(permanents, weights, "bbfg"),
                "ryser": functools.partial(permanents, weights, "ryser"),
            }
            ours, *formulas = time_calls(calls, rounds=10).values()
            gap = np.abs(np.asarray(calls["ours"]()) - np.log(calls["bbfg"]())).max()
        theirs = min(formulas, key=lambda timing: timing.best)
        times = [duration(timing.best / count) for timing in (ours, theirs)]
        rows.append(
            [n, f"{count:,}", *times, f"{theirs.best / ours.best:.2f}", f"{ours.compiling:.1f} s", f"{gap:.0e}"]
        )
    return table(
        ["n", "Batch", "jaxperm, each", "The Walrus, each", "Speed-up", "Compiling", "Largest difference"], rows
    )


def main() -> None:
    arguments = parse_arguments(__doc__)
    quick, docs = arguments.quick, arguments.docs
    error_against_time({4: 256} if quick else COUNTS, docs)
    show("crossover", crossover([4] if quick else [4, 8, 12, 14, 16]), timed=True)
    if walrus := optional("thewalrus"):
        text = beside_walrus(walrus, [8] if quick else [8, 12, 16, 20, 24])
        show("walrus", text, timed=True)


if __name__ == "__main__":
    main()
