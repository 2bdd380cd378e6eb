"""A training step on what models and trackers emit, beside OTT-JAX's Sinkhorn at its fastest setting that converges."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from benchmarks import sinkhorn
from benchmarks.common import duration, optional, parse_arguments, report, rounded, table, time_calls
from benchmarks.scenes import Scene, draw_scene

# The name, n and the size of the stack.
WORKLOADS = [
    ("trained", 20, 512),
    ("trained", 100, 32),
    ("detection", 100, 64),
    ("keypoints", 512, 2),
    ("tracking", 50, 64),
    ("clouds 0.03", 20, 256),
    ("snapshots", 100, 8),
    ("uniform", 20, 1024),
]
TOL = 1e-3  # OTT-JAX's default


def compare(ott: Any, scene: Scene) -> tuple[list[str], list[str]]:
    """A row for the loss and a row for the layer."""
    logits = jnp.asarray(scene.logits)
    target = jnp.asarray(np.random.default_rng(0).normal(size=logits.shape), jnp.float32)
    options: dict[str, Any] = {"from_logits": True, "tol": TOL, **scene.unmatched}

    def step(loss: Callable[[Array], Array]) -> Callable[[], Any]:
        return functools.partial(jax.jit(jax.value_and_grad(loss)), logits)

    losses = {"ours": step(lambda x: jaxperm.log_permanent(x, **options).sum())}
    layers = {"ours": step(lambda x: jnp.vdot(jaxperm.marginals(x, fraction=0.8, **options), target))}
    setting, share = sinkhorn.fastest_setting(ott, TOL, scene) if ott else (None, 0.0)
    if setting is not None:
        implicit, unrolled = (sinkhorn.on_stack(ott, setting._replace(unrolled=x), TOL, scene) for x in (False, True))
        default = sinkhorn.on_stack(ott, sinkhorn.DEFAULT, TOL, scene)
        losses["default"] = step(lambda x: default(x)[0].sum())
        layers["default"] = step(lambda x: jnp.vdot(default(x)[1], target))
        losses["implicit"] = step(lambda x: implicit(x)[0].sum())
        layers["implicit"] = step(lambda x: jnp.vdot(implicit(x)[1], target))
        layers["unrolled"] = step(lambda x: jnp.vdot(unrolled(x)[1], target))
        if setting.one_by_one:  # the backward pass may still be quicker under `vmap`
            mapped = sinkhorn.on_stack(ott, setting._replace(one_by_one=False, unrolled=True), TOL, scene)
            layers["mapped"] = step(lambda x: jnp.vdot(mapped(x)[1], target))

    def row(calls: dict[str, Callable[[], Any]]) -> list[str]:
        peers = time_calls({name: x for name, x in calls.items() if name == "ours" or sinkhorn.works(x)}, rounds=3)
        ours = peers.pop("ours")
        cells = [duration(ours.best / len(logits)), f"{ours.compiling:.1f} s"]
        if not peers:
            return [*cells, "–", "–", "–", "–"]
        ratios = {name: timing.best / ours.best for name, timing in peers.items()}
        plain = rounded(ratios["default"], 2) if "default" in ratios else "it fails"
        return [*cells, plain, rounded(min(ratios.values()), 2), str(setting), f"{share:.0%}"]

    return row(losses), row(layers)


def main() -> None:
    arguments, ott = parse_arguments(__doc__), optional("ott")
    workloads = [("tracking", 4, 8)] if arguments.quick else WORKLOADS
    results = [compare(ott, draw_scene(name, count, n)) for name, n, count in workloads]
    header = ["Matrices", "Time for one matrix", "Compiling"]
    header += ["Speed-up over default OTT-JAX", "Over tuned OTT-JAX", "Tuned setting", "Converged"]
    for name, rows in zip(("loss", "layer"), zip(*results, strict=True), strict=True):
        titled = [[f"{family}, n = {n}", *row] for (family, n, _), row in zip(workloads, rows, strict=True)]
        report(arguments.docs, "performance.md", name, table(header, titled), timed=True)


if __name__ == "__main__":
    main()
