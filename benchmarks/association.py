"""A tracker's association probabilities, in error against time, beside pyehm's exact ones until it gives up."""

import functools
import multiprocessing
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.calibration import total_variation
from benchmarks.common import duration, optional, parse_arguments, show, table, time_calls
from benchmarks.scenes import Scene, draw_scene

TRACKS = [10, 20, 30, 40, 60, 100, 300]
PATIENCE = 60  # seconds for pyehm
WIDTHS = [256, 4096]
TRUE_WIDTH = 2**15  # stands in for the truth where pyehm has given up


def _run_pyehm(likelihoods: np.ndarray) -> tuple[np.ndarray, float]:
    from pyehm.core import EHM2

    start = time.perf_counter()
    return EHM2().run((likelihoods > 0).astype(np.int32), likelihoods)[:, 1:], time.perf_counter() - start


def _by_pyehm(scene: Scene) -> tuple[np.ndarray, float] | None:
    """In a process of its own, so that it can be stopped. Its first column is the miss, and clutter has weight 1."""
    logits = np.pad(scene.logits[0], ((0, 0), (1, 0)), constant_values=scene.unmatched["unmatched_rows"])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_run_pyehm, (np.exp(logits, dtype=float),)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return None


def _row(scene: Scene, exact: tuple[np.ndarray, float] | None, widths: list[int]) -> list[str]:
    logits = jnp.asarray(scene.logits[0])
    options: dict[str, Any] = {"from_logits": True, **scene.unmatched}

    def estimate(width: int, logits: jax.Array) -> jax.Array:
        return jaxperm.estimate(jax.random.key(width), logits, width, **options).marginals

    methods = [functools.partial(jaxperm.marginals, fraction=fraction, **options) for fraction in (1.0, 0.8)]
    methods += [functools.partial(estimate, width) for width in widths]
    calls = {k: functools.partial(jax.jit(method), logits) for k, method in enumerate(methods)}
    truth, timings = exact[0] if exact else estimate(TRUE_WIDTH, logits), time_calls(calls, rounds=1)
    cells = [f"{total_variation(call(), truth):.1g} in {duration(timings[k].best)}" for k, call in calls.items()]
    return [str(len(logits)), duration(exact[1]) if exact else "–", *cells]


def main() -> None:
    arguments, has_peer, rows = parse_arguments(__doc__), optional("pyehm") is not None, []
    for n in [5] if arguments.quick else TRACKS:
        scene = draw_scene("tracking", 1, n)
        exact = _by_pyehm(scene) if has_peer else None
        has_peer = exact is not None
        rows.append(_row(scene, exact, WIDTHS))
    header = ["Tracks", "pyehm", "`fraction=1`", "`fraction=0.8`", *(f"`estimate`, width {w:,}" for w in WIDTHS)]
    show("association", table(header, rows), timed=True)


if __name__ == "__main__":
    main()
