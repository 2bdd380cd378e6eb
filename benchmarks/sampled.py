"""The sampled log-permanent as a loss: its time beside Bethe's, and the error of each one's gradient.

With --t4 the time is modelled for that GPU: see t4.py for the set-up.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from benchmarks import t4
from benchmarks.common import duration, parse_arguments, report, table, time_calls
from benchmarks.scenes import draw_scene

KEY = jax.random.key(0)
FAMILIES = ["line", "snapshots", "normal x3", "trained"]
SAMPLES = [256, 1024]
TRUE_SAMPLES = 2**17

Step = Callable[[Array], tuple[Array, Array]]


def logits_of(family: str, count: int, n: int) -> Array:
    if family != "line":
        return jnp.asarray(draw_scene(family, count, n).logits)
    points, noise = np.random.default_rng(n).normal(size=(2, count, n))
    return jnp.asarray(-((points[:, :, None] - (points + 0.2 * noise)[:, None]) ** 2) / (2 * 0.2**2), jnp.float32)


def value_and_gradient(num_samples: int | None) -> Step:
    """Bethe's if there are no samples."""

    def total(x: Array) -> Array:
        if num_samples is None:
            return jaxperm.log_permanent(x, from_logits=True).sum()
        return jaxperm.log_permanent_sampled(KEY, x, num_samples, from_logits=True).log_permanent.sum()

    return jax.value_and_grad(total)


def contestants() -> dict[str, Step]:
    return {"Bethe": value_and_gradient(None)} | {f"{k:,} samples": value_and_gradient(k) for k in SAMPLES}


def speed(count: int, n: int, rounds: int) -> str:
    steps, stacks = contestants(), {family: logits_of(family, count, n) for family in ("line", "trained")}
    compiling = dict.fromkeys(steps, np.inf)
    programs = {}
    for _ in range(rounds):
        for name, step in steps.items():
            jax.clear_caches()
            start = time.perf_counter()
            programs[name] = jax.jit(step).lower(stacks["line"]).compile()
            compiling[name] = min(compiling[name], time.perf_counter() - start)

    rows = []
    for family, stack in stacks.items():
        timings = time_calls({name: functools.partial(program, stack) for name, program in programs.items()})
        rows.append([f"`{family}`", *(duration(timing.best / count) for timing in timings.values())])
    rows.append(["compiling", *(f"{seconds:.1f} s" for seconds in compiling.values())])
    return table(["", *steps], rows)


def modelled_speed(count: int, n: int) -> str:
    steps, stack = contestants(), logits_of("trained", count, n)
    times = [duration(t4.modelled_seconds(step, stack) / count) for step in steps.values()]
    return table(["", *steps], [["`trained`, modelled for a T4", *times]])


def slope_errors(sizes: list[int], repeats: int, true_samples: int) -> str:
    """In the derivative along the logits themselves, which is what trains a scale or a temperature."""
    steps = {name: jax.jit(step) for name, step in contestants().items()}
    true_step = jax.jit(value_and_gradient(true_samples))

    def slopes(step: Step, stack: Array) -> np.ndarray:
        return np.asarray((step(stack)[1] * stack).sum((1, 2)))

    rows = []
    for n in sizes:
        for family in FAMILIES:
            matrix = logits_of(family, 1, n)
            truth = slopes(true_step, matrix)
            errors = [slopes(step, matrix.repeat(repeats, 0)) - truth for step in steps.values()]
            bethe, *sampled = errors
            rows.append([f"`{family}`", n, f"{bethe[0]:.2f}", *(f"{x.mean():.2f} ± {x.std():.2f}" for x in sampled)])
    return table(["Family", "n", *steps], rows)


def main() -> None:
    arguments = parse_arguments(__doc__, t4="model the time on an NVIDIA T4")
    count, n = (2, 4) if arguments.quick else (16, 100)
    if arguments.t4:
        report(arguments.docs, "likelihood.md", "sampled-t4", modelled_speed(count, n))
    elif arguments.quick:
        report(arguments.docs, "likelihood.md", "sampled-speed", speed(count, n, rounds=1), timed=True)
        report(arguments.docs, "likelihood.md", "slopes", slope_errors([n], count, 2048))
    else:
        report(arguments.docs, "likelihood.md", "sampled-speed", speed(count, n, rounds=3), timed=True)
        report(arguments.docs, "likelihood.md", "slopes", slope_errors([100, 200], 64, TRUE_SAMPLES))


if __name__ == "__main__":
    main()
