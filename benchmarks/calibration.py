"""How far the marginals are from the true ones, and how long they take, for each fraction and for OTT-JAX."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks import sinkhorn
from benchmarks.common import duration, new_figure, optional, parse_arguments, report, save_figure, table, time_calls
from benchmarks.scenes import Scene, draw_scene

FAMILIES = ["normal", "trained", "normal x10", "snapshots", "keypoints", "tracking"]
FRACTIONS = [0.0, 0.5, 0.7, 0.8, 0.9, 1.0]
TOL = 1e-3


@functools.partial(jax.jit, static_argnames="method")
def _marginals(logits: jax.Array, options: dict[str, Any], method: str = "bethe") -> jax.Array:
    return jaxperm.marginals(logits, from_logits=True, method=method, tol=TOL, **options)


def total_variation(beliefs: Any, truth: Any) -> float:
    """The mean over rows, with staying unmatched as one more outcome."""
    gap = np.asarray(beliefs, float) - np.asarray(truth)
    return float((np.abs(gap).sum(-1) + np.abs(gap.sum(-1))).mean() / 2)


def _measure(ott: Any, scene: Scene) -> dict[str, tuple[float, float]]:
    """The distance and the seconds for each matrix."""
    logits, calls = jnp.asarray(scene.logits), {}
    for fraction in FRACTIONS:
        options = scene.unmatched | ({"fraction": fraction} if fraction < 1 else {})
        calls[f"{fraction:g}"] = functools.partial(_marginals, logits, options)
    if ott:
        solve = sinkhorn.on_stack(ott, sinkhorn.fastest_setting(ott, TOL, scene)[0], TOL, scene)
        calls["OTT-JAX"] = functools.partial(jax.jit(lambda x: solve(x)[1]), logits)
    truth, timings = _marginals(logits, scene.unmatched, "exact"), time_calls(calls, rounds=3)
    return {name: (total_variation(call(), truth), timings[name].best / len(logits)) for name, call in calls.items()}


def main() -> None:
    arguments, ott = parse_arguments(__doc__), optional("ott")
    families, count, n = (["trained"], 8, 4) if arguments.quick else (FAMILIES, 256, 14)
    results = {family: _measure(ott, draw_scene(family, count, n)) for family in families}
    figure, panels = new_figure(3, 2, sharex=True)
    for panel, (family, points) in zip(panels.flat, results.items(), strict=False):
        for k, (name, (distance, seconds)) in enumerate(points.items()):
            panel.semilogx(1e6 * seconds, distance, "o" if k < len(FRACTIONS) else "s", label=name)
        panel.set(title=family, xlabel="µs per matrix", ylabel="distance from the truth", ylim=0)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7, title="fraction")
    save_figure(arguments.docs, "calibration", figure)
    rows = [
        [name, *(f"{points[name][0]:.3f} in {duration(points[name][1])}" for points in results.values())]
        for name in results[families[0]]
    ]
    report(arguments.docs, "which-method.md", "calibration", table(["Fraction", *families], rows), timed=True)


if __name__ == "__main__":
    main()
