"""Error against time for a soft matching layer: the hand-written Sinkhorn, a few sweeps, the converged layer and the
exact one.

The time is that of a gradient through the layer. With --t4 it is modelled for that GPU: see t4.py for the set-up.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from benchmarks import t4
from benchmarks.calibration import total_variation
from benchmarks.common import duration, new_figure, parse_arguments, report, save_figure, table, time_calls
from benchmarks.scenes import draw_scene
from jaxperm._rivals import SINKHORN_FORMS, sinkhorn

Layer = Callable[[Array], Array]

ITERATIONS = [3, 10, 20, 100]
SWEEPS = [2, 4, 8]
USUAL = "usual Sinkhorn"  # 20 iterations on the whole matrix, unrolled
IN_TABLE = [USUAL, "Sinkhorn 20", "sweeps 4", "sweeps 8", "converged", "exact"]


class Workload(NamedTuple):
    """Small enough for the true marginals to be known."""

    logits: np.ndarray
    options: dict[str, Any]


class Point(NamedTuple):
    seconds: float  # for the stack
    distance: float  # a row's mean total variation from the true marginals
    imbalance: float  # the mean distance of a column's sum from 1, or its excess over 1 if it may stay unmatched


def workloads(count: int) -> dict[str, Workload]:
    rng = np.random.default_rng(0)
    return {
        "mixing": Workload(3 * rng.normal(size=(16 * count, 4, 4)), {}),
        "sorting": Workload(rng.normal(size=(count, 12, 1)) * np.linspace(-5.5, 5.5, 12), {}),
        "matching": Workload(*draw_scene("trained", count, 12)),
        "keypoints": Workload(*draw_scene("keypoints", count, 10)),
        "routing": Workload(3 * rng.normal(size=(count, 12, 4)) + rng.normal(size=(count, 1, 4)), {"col_counts": 3}),
    }


def by_hand(form: Callable[..., Array], iterations: int, options: dict[str, Any], logits: Array) -> Array:
    """With SuperGlue's dustbins where lines may stay unmatched."""
    n, m = logits.shape[-2:]
    if "unmatched_rows" not in options:
        return form(logits, iterations, col_sums=n / m)
    dustbin = options["unmatched_rows"] + options["unmatched_cols"]
    padded = jnp.pad(logits, ((0, 0), (0, 1), (0, 1)), constant_values=dustbin)
    return form(padded, iterations, np.append(np.ones(n), m)[:, None], np.append(np.ones(m), n))[:, :n, :m]


def layers(options: dict[str, Any], form: Callable[..., Array], for_table: bool) -> dict[str, Layer]:
    ours = functools.partial(jaxperm.marginals, from_logits=True, **options)
    found: dict[str, Layer] = {USUAL: functools.partial(by_hand, sinkhorn, 20, options)}
    for k in [20] if for_table else ITERATIONS:
        found[f"Sinkhorn {k}"] = functools.partial(by_hand, form, k, options)
    for k in [4, 8] if for_table else SWEEPS:
        found[f"sweeps {k}"] = functools.partial(ours, fraction=0.8, num_sweeps=k)
    return found | {
        "converged": functools.partial(ours, fraction=0.8),
        "exact": functools.partial(ours, method="exact"),
    }


def measure(workload: Workload, is_modelled: bool, quick: bool) -> dict[str, Point]:
    logits = jnp.asarray(workload.logits, jnp.float32)
    target = np.random.default_rng(1).normal(size=logits.shape[1:]).astype(np.float32)

    def loss(layer: Layer, x: Array) -> tuple[Array, Array]:
        soft = layer(x)
        return (soft * target).sum(), soft

    def seconds_of(candidates: dict[str, Layer]) -> dict[str, float]:
        steps = {name: jax.grad(functools.partial(loss, layer), has_aux=True) for name, layer in candidates.items()}
        if is_modelled:
            return {name: t4.modelled_seconds(step, logits) for name, step in steps.items()}
        calls = {name: functools.partial(jax.jit(step), logits) for name, step in steps.items()}
        return {name: timing.best for name, timing in time_calls(calls).items()}

    trials = seconds_of(
        {name: functools.partial(by_hand, x, 20, workload.options) for name, x in SINKHORN_FORMS.items()}
    )
    candidates = layers(workload.options, SINKHORN_FORMS[min(trials, key=trials.__getitem__)], quick or is_modelled)
    seconds = seconds_of(candidates)
    softs = {name: jax.jit(layer)(logits) for name, layer in candidates.items()}

    def imbalance(soft: Array) -> float:
        excess = np.asarray(soft).sum(-2) / workload.options.get("col_counts", 1) - 1
        return float(np.mean(np.maximum(excess, 0) if "unmatched_cols" in workload.options else np.abs(excess)))

    return {name: Point(seconds[name], total_variation(x, softs["exact"]), imbalance(x)) for name, x in softs.items()}


def plot(results: dict[str, dict[str, Point]]) -> Any:
    figure, panels = new_figure(len(results), 2, sharex="col", squeeze=False)
    figure.set_size_inches(2.5 * len(results), 5.4)
    for (by_distance, by_imbalance), (title, points) in zip(panels.T, results.items(), strict=True):
        for method, marker in (("Sinkhorn", "s-"), ("sweeps", "o-"), ("converged", "D"), ("exact", "*")):
            curve = {name: point for name, point in points.items() if name.startswith(method)}
            seconds, distance, imbalance = np.transpose(list(curve.values()))
            counts = ", ".join(name.removeprefix(method).strip() for name in curve)
            by_distance.semilogx(1e3 * seconds, distance, marker, label=f"{method} {counts}")
            by_imbalance.semilogx(1e3 * seconds, imbalance, marker)
        by_distance.set(title=title)
        by_imbalance.set(xlabel="ms on the CPU")
        by_imbalance.tick_params(axis="x", which="minor", labelbottom=False)
    panels[0, 0].set_ylabel("distance from the true marginals")
    panels[1, 0].set_ylabel("error in the columns' sums")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def example() -> Any:
    """The README's picture: one seeded matrix of Gaussian logits, of deviation 3."""
    logits = jnp.asarray(3 * np.random.default_rng(0).normal(size=(8, 8)), jnp.float32)
    truth = jaxperm.marginals(logits, from_logits=True, method="exact")
    few = jaxperm.marginals(logits, from_logits=True, fraction=0.8, num_sweeps=4)
    figure, panels = new_figure(3)
    figure.set_size_inches(8.4, 2.9)
    pictures = {"Sinkhorn, 20 iterations": sinkhorn(logits), "jaxperm, 4 sweeps": few, "the true probabilities": truth}
    for panel, (title, soft) in zip(panels, pictures.items(), strict=True):
        image = panel.imshow(soft, vmin=0, vmax=1, cmap="Blues")
        caption = "over all 40,320 matchings" if soft is truth else f"{total_variation(soft, truth):.0%} misplaced"
        panel.set(title=title, xlabel=caption, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, label="probability of the pair")
    return figure


def main() -> None:
    arguments = parse_arguments(__doc__, t4="model the time on an NVIDIA T4")
    chosen = {"mixing": workloads(1)["mixing"]} if arguments.quick else workloads(1024)
    results = {name: measure(workload, arguments.t4, arguments.quick) for name, workload in chosen.items()}
    name = "layers-t4" if arguments.t4 else "layers"
    if not arguments.t4:
        save_figure(arguments.docs, name, plot(results))

    if not (arguments.quick or arguments.t4):
        save_figure(arguments.docs, "example", example())

    def cell(point: Point) -> str:
        time = duration(point.seconds)
        return time if arguments.t4 else f"{time}; {point.distance:.3f}; {point.imbalance:.3f}"

    rows = [[title, *(cell(points[column]) for column in IN_TABLE)] for title, points in results.items()]
    report(arguments.docs, "layers.md", name, table(["Workload", *IN_TABLE], rows), timed=not arguments.t4)


if __name__ == "__main__":
    main()
