"""Check and time jaxperm on the default device, which is a GPU or a TPU if one is present.

Each call of `public.py` and its gradient are held against the CPU in float64, and then the headline races are run. It
needs only the required dependencies. The exit status is 1 if a call fails, or is further from float64 than its limit.
"""

import functools
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from benchmarks import losses, public
from benchmarks.common import argument_parser, duration, hardware, report, rounded, table, time_calls
from benchmarks.public import CASES, result_and_gradient, stack_of_logits
from benchmarks.scenes import draw_scene
from jaxperm import _rivals

Function = Callable[[Array], Array]
Race = tuple[np.ndarray, Function, dict[str, Function]]  # the input, our function, and each form of the rival

CHECKED = {"solvers": public.SOLVERS, "estimators": public.ESTIMATORS, "methods": public.METHODS}
PARTS = [*CHECKED, "races"]
HEADERS = {
    "first calls": ["Call", "First call", "Error of the result", "Error of the gradient", "Within limit"],
    "headline races": ["Call", "Time", "Fastest form of the rival", "Its time", "Speed-up"],
}
ON_THE_CPU = "JAX found no GPU or TPU. This run is on the CPU, and says nothing about an accelerator."


class Row(NamedTuple):
    cells: list[str]
    holds: bool = True


def _use_the_cpu_in_float64() -> None:
    """For the process of the references, which never opens the accelerator."""
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)


def _reference(name: str) -> list[np.ndarray]:
    """Without `jit`, so that the calls share programs."""
    logits = jnp.asarray(stack_of_logits(CASES[name].shape), jnp.float64)
    return list(map(np.asarray, result_and_gradient(CASES[name], logits)))


def _check(name: str, reference: Future[list[np.ndarray]]) -> Row:
    """The time is that of a call with nothing compiled before."""
    case = CASES[name]
    call = functools.partial(result_and_gradient, case)
    logits = jnp.asarray(stack_of_logits(case.shape))
    jax.clear_caches()
    start = time.perf_counter()
    results = list(map(np.asarray, (jax.jit(call) if case.is_jitted else call)(logits)))
    seconds = time.perf_counter() - start

    errors = [np.abs(x - y).max() for x, y in zip(results, reference.result(), strict=True)]
    holds = all(error <= case.limit for error in errors)
    cells = [f"{error:.0e}" for error in errors] + ["–"] * (2 - len(errors))
    return Row([name, f"{seconds:.1f} s", *cells, "yes" if holds else "**no**"], holds)


def checks(names: list[str]) -> Iterator[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_the_cpu_in_float64) as pool:
        references = {name: pool.submit(_reference, name) for name in names}
        for name in names:
            yield _or_failure(name, functools.partial(_check, name, references[name]))


def _or_failure(title: str, measure: Callable[[], Row]) -> Row:
    try:
        return measure()
    except Exception as error:
        traceback.print_exc()
        return Row([title, "–", "–", "–", f"**failed:** {type(error).__name__}"], holds=False)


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


@functools.cache
def _step(function: Function) -> Callable[[Array], tuple[Array, Array]]:
    return jax.jit(jax.value_and_grad(lambda x: jnp.square(function(x)).sum()))


def _race(title: str, race: Race) -> Row:
    stack, ours, rivals = race
    x = jnp.asarray(stack, jnp.float32)
    timings = time_calls({name: functools.partial(_step(f), x) for name, f in ({"": ours} | rivals).items()})
    own = timings.pop("").best
    name, timing = min(timings.items(), key=lambda item: item[1].best)
    return Row([title, duration(own), name, duration(timing.best), rounded(timing.best / own, 2)])


def run_part(part: str, quick: bool) -> Iterator[Row]:
    if part in CHECKED:
        return checks(list(CHECKED[part])[: 1 if quick else None])
    return (_or_failure(title, functools.partial(_race, title, race)) for title, race in races(quick).items())


def _tables(rows: dict[str, list[Row]]) -> dict[str, str]:
    return {name: table(HEADERS[name], [row.cells for row in own]) for name, own in rows.items()}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="each takes a few minutes at most")
    parser.add_argument("--output", type=Path, help="a Markdown file for the tables, which is written after each row")
    arguments = parser.parse_args()
    notices = [ON_THE_CPU] if jax.default_backend() == "cpu" else []
    print(*notices, flush=True)

    rows: dict[str, list[Row]] = {}
    for part in arguments.parts:
        for row in run_part(part, arguments.quick):
            print(*row.cells, sep="; ", flush=True)
            rows.setdefault("first calls" if part in CHECKED else "headline races", []).append(row)
            if arguments.output:
                text = "\n\n".join([*notices, *_tables(rows).values(), f"Measured on {hardware()}.\n"])
                arguments.output.write_text(text, encoding="utf-8")

    for name, text in _tables(rows).items():
        report(arguments.docs, "performance.md", name, text, timed=True)
    all_hold = all(row.holds for own in rows.values() for row in own)
    print("\nEvery call passed." if all_hold else "\nSome calls FAILED.", *notices)
    sys.exit(not all_hold)


if __name__ == "__main__":
    main()
