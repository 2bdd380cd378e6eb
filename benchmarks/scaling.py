"""How the Bethe solver's time, compilation and memory grow with the batch, with n and with the kind of matrix."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxperm
from benchmarks.common import duration, parse_arguments, show, table, time_calls
from benchmarks.families import draw

Shapes = Sequence[tuple[int, int]]  # the batch and n

STACKS = [(32768, 8), (4096, 20), (1024, 50), (64, 200), (1, 2000)]
GROWTH = [(10_000, 8), (100_000, 8), (200, 50), (2000, 50), (1, 200), (1, 632), (1, 2000)]
LARGE = [(1_000_000, 8), (1, 10_000)]
KINDS = ["uniform", "clouds 0.3", "normal x3", "normal x10", "clouds 0.03", "planted", "block triangular"]


def _value_and_gradient(weights: jax.Array) -> Any:
    return jax.value_and_grad(lambda w: jaxperm.log_permanent(w).sum())(weights)


def _call(function: Callable[..., Any], array: Any, **options: Any) -> Callable[[], Any]:
    """A call that has yet to be compiled."""
    return functools.partial(jax.jit(functools.partial(function, **options)), jnp.asarray(array))


def speed(shapes: Shapes) -> str:
    rows = []
    for batch, n in shapes:
        logits = draw("uniform", batch, n)
        weights = jnp.asarray(np.exp(logits))
        calls = {
            "gradient": _call(_value_and_gradient, weights),  # first, so that it finds nothing traced already
            "value": _call(jaxperm.log_permanent, weights),
            "vmap": _call(jax.vmap(jaxperm.log_permanent), weights),
            "logits": _call(jaxperm.log_permanent, logits, from_logits=True),
        }
        times = time_calls(calls, rounds=20)
        ratios = [f"{times[name].best / times['value'].best:.2f}" for name in ("vmap", "logits", "gradient")]
        rows.append(
            [f"{batch:,}", n, duration(times["value"].best / batch), *ratios, f"{times['gradient'].first:.1f} s"]
        )
    return table(["Batch", "n", "Value, each", "`vmap`", "Logits", "With gradient", "First call, with gradient"], rows)


def growth(shapes: Shapes) -> str:
    """The cost of a sweep is the slope of the time between two numbers of sweeps."""
    few, many, rows = 2, 12, []
    for batch, n in shapes:
        weights = jnp.asarray(np.exp(draw("clouds 0.3", batch, n)))
        solve = jax.jit(lambda w, sweeps: jaxperm.log_permanent(w, tol=0, max_iter=sweeps))
        times = time_calls({sweeps: functools.partial(solve, weights, sweeps) for sweeps in (few, many)}, rounds=10)
        each = (times[many].best - times[few].best) / (many - few)
        rows.append([f"{batch:,}", n, duration(each), duration(each / weights.size)])
    return table(["Batch", "n", "One sweep", "For each entry"], rows)


def memory(shapes: Shapes) -> str:
    rows = []
    for batch, n in shapes:
        weights = jax.ShapeDtypeStruct((batch, n, n), jnp.float32)
        programs: list[Any] = [
            jax.jit(f).lower(weights).compile() for f in (jaxperm.log_permanent, _value_and_gradient)
        ]
        shares = [program.memory_analysis().temp_size_in_bytes / (4 * weights.size) for program in programs]
        rows.append([f"{batch:,}", f"{n:,}", *(f"{share:.2f}" for share in shares)])
    return table(["Batch", "n", "Value", "With gradient"], rows)


def kinds(shapes: Shapes) -> str:
    solve = jax.jit(functools.partial(jaxperm.log_permanent, from_logits=True))
    rows = [[name] for name in KINDS]
    for batch, n in shapes:
        stacks = {name: jnp.asarray(draw(name, batch, n)) for name in KINDS}
        times = time_calls({name: functools.partial(solve, logits) for name, logits in stacks.items()}, rounds=3)
        for row, (name, logits) in zip(rows, stacks.items(), strict=True):
            sweeps = np.asarray(jaxperm.solve(logits, from_logits=True).iterations).mean()
            row.append(f"{duration(times[name].best / batch)} ({sweeps:.0f})")
    return table(["Family", *(f"n = {n}" for _, n in shapes)], rows)


def main() -> None:
    arguments = parse_arguments(__doc__)
    jax.jit(jnp.sin)(1.0)  # the compiler's start-up is not part of a first call
    for measure, shapes in (
        (speed, STACKS),
        (growth, GROWTH),
        (memory, LARGE),
        (kinds, [(4096, 8), (256, 50), (16, 200)]),
    ):
        text = measure([(8, 4)] if arguments.quick else shapes)
        show(measure.__name__, text, timed=measure is not memory)


if __name__ == "__main__":
    main()
