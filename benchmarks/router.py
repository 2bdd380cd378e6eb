"""Tokens routed evenly to experts with `col_counts`, beside OTT-JAX's Sinkhorn with the same marginals."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from benchmarks import sinkhorn
from benchmarks.common import duration, optional, parse_arguments, report, table, time_calls
from benchmarks.scenes import Scene

ROUTERS = [(2048, 8), (16_384, 64)]
TOL = 1e-3


def _layers(ott: Any, scene: Scene) -> dict[str, Callable[[Array], Array]]:
    tokens, experts = scene.logits.shape[1:]
    options: dict[str, Any] = {"from_logits": True, "col_counts": tokens // experts, "fraction": 0.8, "tol": TOL}
    layers: dict[str, Callable[[Array], Array]] = {"jaxperm": functools.partial(jaxperm.marginals, **options)}
    if ott:
        setting = sinkhorn.fastest_setting(ott, TOL, scene)[0]
        for name, unrolled in (("implicit", False), ("unrolled", True)):
            solve = sinkhorn.on_stack(ott, setting._replace(unrolled=unrolled), TOL, scene)
            layers[f"OTT-JAX, {setting}, {name}"] = functools.partial(lambda solve, x: solve(x)[1], solve)
    return layers


def compare(ott: Any, tokens: int, experts: int) -> list[list[str]]:
    rng = np.random.default_rng(tokens)
    scores = 3 * rng.normal(size=(1, tokens, experts)) + rng.normal(size=experts)  # some experts are favoured
    logits, target = jnp.asarray(scores, jnp.float32), jnp.asarray(rng.normal(size=scores.shape), jnp.float32)
    calls, first = {}, {}
    for name, layer in _layers(ott, Scene(np.asarray(logits), {})).items():
        step = jax.value_and_grad(lambda x, layer=layer: jnp.vdot(layer(x), target))
        calls[name, "routes"], calls[name, "step"] = (functools.partial(jax.jit(f), logits) for f in (layer, step))
        start = time.perf_counter()
        if not sinkhorn.works(calls[name, "step"]):
            del calls[name, "step"]
        first[name] = time.perf_counter() - start
    times = time_calls(calls, rounds=10)

    def row(name: str) -> list[str]:
        routes = np.asarray(calls[name, "routes"](), float)[0]
        error = max(np.abs(routes.sum(1) - 1).max(), np.abs(routes.sum(0) * experts / tokens - 1).max())
        routing, step = times[name, "routes"], times.get((name, "step"))
        gradient = ["it fails", "–"]
        if step:
            step = step._replace(first=first[name])
            gradient = [duration(step.best), f"{step.compiling:.1f} s"]
        cells = [duration(routing.best), *gradient, f"{error:.0e}"]
        return [f"{tokens:,} × {experts}" if name == "jaxperm" else "", name, *cells]

    return [row(name) for name, kind in calls if kind == "routes"]


def main() -> None:
    arguments, ott = parse_arguments(__doc__), optional("ott")
    rows = [row for shape in ([(32, 4)] if arguments.quick else ROUTERS) for row in compare(ott, *shape)]
    header = ["Tokens × experts", "Solver", "Routes", "With gradient", "Compiling", "Worst sum's error"]
    report(arguments.docs, "performance.md", "router", table(header, rows), timed=True)


if __name__ == "__main__":
    main()
