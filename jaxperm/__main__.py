"""Show the log-permanents of a stack beside the true values, and time them with their gradient on this device."""

import argparse
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxperm
from jaxperm import _rivals

_MAX_EXACT_SIZE = 22
_SHOWN = ("dense", "peaked")  # the stacks whose first matrix gets its true value
_TOLERANCE = 0.01  # two values of the Bethe log-permanent agree if they are this close

Step = Callable[[Array], Any]


def _compile(function: Callable[[Array], Array], x: Array) -> tuple[Step, float]:
    """A program for the gradient of the function's sum and for its values, and the seconds that compiling took."""

    def total(x: Array) -> tuple[Array, Array]:
        values = function(x)
        return values.sum(), values

    start = time.perf_counter()
    step = jax.jit(jax.grad(total, has_aux=True)).lower(x).compile()
    return step, time.perf_counter() - start


def _milliseconds(step: Step, x: Array) -> float:
    marks = [time.perf_counter()]
    for _ in range(3):
        jax.block_until_ready(step(x))
        marks.append(time.perf_counter())
    return 1e3 * float(np.diff(marks).min())


def _stacks_of_logits(rng: np.random.Generator, count: int, n: int) -> dict[str, Array]:
    normal = rng.normal(size=(count, n, n))
    is_allowed = (rng.random(normal.shape) < 3 / n) | np.eye(n, dtype=bool)
    stacks = {"dense": normal, "peaked": 10 * normal, "sparse": np.where(is_allowed, normal, -np.inf)}
    return {name: jnp.asarray(stack, jnp.float32) for name, stack in stacks.items()}


def _show_values(firsts: np.ndarray, bethe: list[Array], sampled: jaxperm.Sampled) -> None:
    n = firsts.shape[-1]
    exact = jaxperm.log_permanent_exact(firsts, from_logits=True) if n <= _MAX_EXACT_SIZE else None
    print("\nThe log-permanent of the first matrix of a stack")
    print(f"{'':8}{'log_permanent':>15}{'log_permanent_sampled':>25}{'log_permanent_exact':>23}")
    for k, name in enumerate(_SHOWN):
        with_error = f"{sampled.log_permanent[k]:.3f} +- {sampled.standard_error[k]:.3f}"
        truth = "too large" if exact is None else f"{exact[k]:.3f}"
        print(f"{name:8}{bethe[k][0]:15.3f}{with_error:>25}{truth:>23}")
    print(f"log_permanent is Bethe's approximation, which is at most {n * np.log(2) / 2:.1f} too low at this size.")


def _show_permanents(rng: np.random.Generator, count: int, n: int) -> None:
    stacks = _stacks_of_logits(rng, count, n)
    print(f"Compiling for stacks of {count:,} matrices of {n} x {n} ...", flush=True)
    firsts = np.stack([np.asarray(stacks[name])[0] for name in _SHOWN])
    with ThreadPoolExecutor() as background:  # the sampler compiles meanwhile, and ends before anything is timed
        sampled = background.submit(jaxperm.log_permanent_sampled, jax.random.key(0), firsts, from_logits=True)
        ours, our_seconds = _compile(jax.vmap(lambda x: jaxperm.log_permanent(x, from_logits=True)), stacks["dense"])
        plain, plain_seconds = _compile(jax.vmap(_rivals.plain_bethe), stacks["dense"])

    print("\nThe time of vmap(log_permanent) with its gradient, and of the paper's algorithm in plain JAX")
    print(f"{'':10}{'jaxperm':>13}{'plain JAX':>14}{'its values that are NaN or differ':>36}")
    for name, stack in stacks.items():
        agrees = np.abs(np.asarray(ours(stack)[1]) - np.asarray(plain(stack)[1])) < _TOLERANCE
        times = f"{_milliseconds(ours, stack):10.2f} ms{_milliseconds(plain, stack):11.2f} ms"
        print(f"{name:10}{times}{(~agrees).sum():36,}", flush=True)
    print(f"{'compiling':10}{our_seconds:10.1f} s{plain_seconds:12.1f} s", flush=True)
    _show_values(firsts, [ours(stacks[name])[1] for name in _SHOWN], sampled.result())


def _race(title: str, stack: np.ndarray, contestants: dict[str, Callable[[Array], Array]]) -> None:
    """Time a value with its gradient, and show each row as it is ready."""
    x = jnp.asarray(stack, jnp.float32)
    print(f"\n{title}, on {len(x):,} of {x.shape[1]} x {x.shape[2]}")
    print(f"{'':32}{'compiling':>12}{'a step':>14}", flush=True)
    for name, function in contestants.items():
        step, seconds = _compile(lambda x, f=function: jnp.square(f(x)), x)  # type: ignore[misc]
        print(f"{name:32}{seconds:10.1f} s{_milliseconds(step, x):11.2f} ms", flush=True)


def _show_races(rng: np.random.Generator, count: int, n: int) -> None:
    losses: dict[str, Callable[[Array], Array]] = {
        "set_loss, 16 sweeps": functools.partial(jaxperm.set_loss, temperature=0.01, num_sweeps=16),
        "set_loss, temperature 0": functools.partial(jaxperm.set_loss, temperature=0),
        "Optax's Hungarian method": _rivals.optax_loss,
    }
    _race("A detector's loss", rng.random((count, 5 * n, n)), losses)
    losses = {
        "set_loss, exact": functools.partial(jaxperm.set_loss, temperature=0.01, method="exact"),
        "every permutation": _rivals.every_permutation_loss,
    }
    _race("A loss for four speakers", rng.random((64 * count, 4, 4)), losses)
    layers: dict[str, Callable[[Array], Array]] = {"soft_assignment": jaxperm.soft_assignment}
    layers |= {f"Sinkhorn on {name}": form for name, form in _rivals.SINKHORN_FORMS.items()}
    _race("A layer, beside 20 Sinkhorn iterations in four forms", 3 * rng.normal(size=(4 * count, n, n)), layers)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxperm", description=__doc__)
    parser.add_argument("--count", type=int, help="matrices in a stack (default: 256, and 64 with --races)")
    parser.add_argument("--size", type=int, default=20, help="the side of each matrix (default: 20)")
    parser.add_argument("--races", action="store_true", help="time the set losses and the layer beside their rivals")
    arguments = parser.parse_args()
    show, default_count = (_show_races, 64) if arguments.races else (_show_permanents, 256)
    count = default_count if arguments.count is None else arguments.count
    if min(count, arguments.size) < 1:
        parser.error("--count and --size must be at least 1")

    device = jax.devices()[0]
    print(f"jaxperm {jaxperm.__version__}, jax {jax.__version__}, device: {device.platform} ({device.device_kind})")
    show(np.random.default_rng(0), count, arguments.size)


if __name__ == "__main__":
    main()
