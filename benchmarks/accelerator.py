"""Check and time jaxperm on the default device, which is a GPU or a TPU if one is present.

Each public function and its gradient are held against the CPU in float64, and then the headline races are run. It needs
only the required dependencies. The exit status is 1 if some result is further from float64 than its limit.
"""

import functools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from benchmarks import losses
from benchmarks.common import duration, parse_arguments, report, rounded, table, time_calls
from benchmarks.public import CASES, result_and_gradient, stack_of_logits
from benchmarks.scenes import draw_scene
from jaxperm import _rivals

Function = Callable[[Array], Array]
Race = tuple[np.ndarray, Function, dict[str, Function]]  # the input, our function, and each form of the rival


def _references(names: list[str]) -> dict[str, list[np.ndarray]]:
    """It runs in a process of its own, which never opens the accelerator. Without `jit` the calls share programs."""
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    logits = jnp.asarray(stack_of_logits(), jnp.float64)
    return {name: list(map(np.asarray, result_and_gradient(CASES[name], logits))) for name in names}


def _first_call(name: str) -> tuple[list[np.ndarray], float]:
    """The results, and the seconds that they took with nothing compiled before."""
    call = functools.partial(result_and_gradient, CASES[name])
    logits = jnp.asarray(stack_of_logits())
    jax.clear_caches()
    start = time.perf_counter()
    results = list(map(np.asarray, (jax.jit(call) if CASES[name].is_jitted else call)(logits)))
    seconds = time.perf_counter() - start
    print(f"{name}: {seconds:.1f} s", flush=True)
    return results, seconds


def check(names: list[str]) -> tuple[str, bool]:
    """A table, and whether every result is within its limit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        references = pool.submit(_references, names)
        measured = {name: _first_call(name) for name in names}
    rows, all_hold = [], True
    for name, (results, seconds) in measured.items():
        errors = [np.abs(x - y).max() for x, y in zip(results, references.result()[name], strict=True)]
        holds = all(error <= CASES[name].limit for error in errors)
        all_hold &= holds
        cells = [f"{error:.0e}" for error in errors] + ["–"] * (2 - len(errors))
        rows.append([name, f"{seconds:.1f} s", *cells, "yes" if holds else "**no**"])
    return table(["Call", "First call", "Error of the result", "Error of the gradient", "Within limit"], rows), all_hold


def races(quick: bool) -> dict[str, Race]:
    rng = np.random.default_rng(0)
    speakers = losses.speakers(rng, 4, 8 if quick else 4096)
    by_speakers = losses.contestants(speakers, on_cpu=False)
    found: dict[str, Race] = {
        "`set_loss`, exact, on 4,096 examples of 4 speakers": (
            speakers.costs,
            by_speakers["exact"],
            {"every permutation": by_speakers["every permutation"]},
        )
    }
    if quick:
        return found

    bethe = functools.partial(jaxperm.log_permanent, from_logits=True)
    for kind, family in (("well-mixed", "normal"), ("peaked", "normal x10")):
        logits = draw_scene(family, 1024, 20).logits
        plain: dict[str, Function] = {"the paper's algorithm in plain JAX": jax.vmap(_rivals.plain_bethe)}
        found[f"`log_permanent` on 1,024 {kind} matrices of 20 × 20"] = logits, bethe, plain
    detector = losses.detector(rng, 48)
    by_detector = losses.contestants(detector, on_cpu=False)
    optax = {name: by_detector[name] for name in ("Optax", losses.TIED)}
    for name in ("16 sweeps", "temperature 0"):
        found[f"`set_loss`, {name}, on 48 images of 100 slots"] = detector.costs, by_detector[name], optax
    sinkhorn: dict[str, Function] = {f"20 Sinkhorn iterations on {x}": f for x, f in _rivals.SINKHORN_FORMS.items()}
    logits = draw_scene("trained", 1024, 12).logits
    found["`soft_assignment` on 1,024 matrices of 12 × 12"] = logits, jaxperm.soft_assignment, sinkhorn
    return found


def run_races(quick: bool) -> str:
    @functools.cache
    def step(function: Function) -> Callable[[Array], tuple[Array, Array]]:
        return jax.jit(jax.value_and_grad(lambda x: jnp.square(function(x)).sum()))

    rows = []
    for title, (stack, ours, rivals) in races(quick).items():
        x = jnp.asarray(stack, jnp.float32)
        timings = time_calls({name: functools.partial(step(f), x) for name, f in ({"": ours} | rivals).items()})
        own = timings.pop("").best
        name, timing = min(timings.items(), key=lambda item: item[1].best)
        rows.append([title, duration(own), name, duration(timing.best), rounded(timing.best / own, 2)])
    return table(["Call", "Time", "Fastest form of the rival", "Its time", "Speed-up"], rows)


def main() -> None:
    arguments = parse_arguments(__doc__)
    text, all_hold = check(["`log_permanent`", "`optimal_assignment`"] if arguments.quick else list(CASES))
    report(arguments.docs, "performance.md", "first calls", text, timed=True)
    report(arguments.docs, "performance.md", "headline races", run_races(arguments.quick), timed=True)
    sys.exit(not all_hold)


if __name__ == "__main__":
    main()
