"""`python -m jaxperm`: a few permanents beside the truth, and a race of the losses and the layer on this device."""

import argparse
import functools
import itertools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

import jaxperm


def sinkhorn(
    logits: Array, iterations: int = 20, row_sums: ArrayLike = 1, col_sums: ArrayLike = 1, unroll: bool = True
) -> Array:
    """The Sinkhorn iterations that people write by hand, in the quicker form without logarithms."""

    def iterate(_: object, soft: Array) -> Array:
        soft /= soft.sum(-2, keepdims=True) / col_sums + 1e-12
        return soft / (soft.sum(-1, keepdims=True) / row_sums + 1e-12)

    soft: Array = lax.fori_loop(0, iterations, iterate, jax.nn.softmax(logits), unroll=unroll)
    return soft


def every_permutation_loss(costs: Array) -> Array:
    """The least total cost of each `(n, n)` matrix, as permutation-invariant training usually finds it."""
    n = costs.shape[-1]
    permutations = np.eye(n, dtype=np.float32)[list(itertools.permutations(range(n)))]
    return jnp.einsum("bij,pij->bp", costs, permutations, precision="highest").min(-1)


def optax_loss(costs: Array) -> Array:
    """The least total cost of each matrix, by Optax's Hungarian method."""
    rows, cols = jax.vmap(optax.assignment.hungarian_algorithm)(lax.stop_gradient(costs))
    chosen: Array = jax.vmap(lambda matrix, i, j: matrix[i, j])(costs, rows, cols)
    return chosen.sum(-1)


def _show_values(rng: np.random.Generator) -> None:
    stack = rng.uniform(size=(3, 8, 8)).astype(np.float32)
    stack[1] **= 30
    stack[2] = np.triu(stack[2])
    permutations = np.array(list(itertools.permutations(range(8))))
    truths = np.log(stack[..., np.arange(8), permutations].prod(-1, dtype=np.float64).sum(-1))
    values = np.asarray(jax.jit(functools.partial(jaxperm.log_permanent, num_sweeps=64))(stack))
    print(f"\n{'8 x 8':14}{'log_permanent':>14}{'brute force':>14}")
    for name, value, truth in zip(["dense", "peaked", "triangular"], values, truths, strict=True):
        print(f"{name:14}{value:14.3f}{truth:14.3f}")
    print(f"The approximation is at most {4 * np.log(2):.2f} low at this size.", flush=True)


def _race(title: str, stack: np.ndarray, contestants: dict[str, Callable[[Array], Array]]) -> None:
    """Time a value with its gradient, and show each row as it is ready."""
    x = jnp.asarray(stack, jnp.float32)
    print(f"\n{title}, on {len(x):,} of {x.shape[1]} x {x.shape[2]}")
    print(f"{'':32}{'compiling':>12}{'a step':>14}", flush=True)
    for name, function in contestants.items():
        start = time.perf_counter()
        step = jax.jit(jax.value_and_grad(lambda x, f=function: jnp.square(f(x)).sum())).lower(x).compile()
        marks = [time.perf_counter()]
        for _ in range(5):
            jax.block_until_ready(step(x))
            marks.append(time.perf_counter())
        print(f"{name:32}{marks[0] - start:10.1f} s{np.diff(marks).min() * 1e3:11.2f} ms", flush=True)


def _show_speed(rng: np.random.Generator, count: int, n: int) -> None:
    losses: dict[str, Callable[[Array], Array]] = {
        "set_loss, 16 sweeps": functools.partial(jaxperm.set_loss, temperature=0.01, num_sweeps=16),
        "set_loss, temperature 0": functools.partial(jaxperm.set_loss, temperature=0),
        "Optax's Hungarian method": optax_loss,
    }
    _race("A detector's loss", rng.random((count, 5 * n, n)), losses)
    losses = {
        "set_loss, exact": functools.partial(jaxperm.set_loss, temperature=0.01, method="exact"),
        "every permutation": every_permutation_loss,
    }
    _race("A loss for four speakers", rng.random((64 * count, 4, 4)), losses)
    layers: dict[str, Callable[[Array], Array]] = {
        "soft_assignment": jaxperm.soft_assignment,
        "Sinkhorn, 20 iterations": functools.partial(sinkhorn, unroll=False),
    }
    _race("A layer", 3 * rng.normal(size=(4 * count, n, n)), layers)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxperm", description=__doc__)
    parser.add_argument("--count", type=int, default=64, help="how many images the detector has (default: 64)")
    parser.add_argument("--size", type=int, default=20, help="objects in each, and the layer's side (default: 20)")
    arguments, device, rng = parser.parse_args(), jax.devices()[0], np.random.default_rng(0)
    if min(arguments.count, arguments.size) < 1:
        parser.error("--count and --size must be at least 1")
    print(f"jaxperm {jaxperm.__version__}, jax {jax.__version__}, device: {device.platform} ({device.device_kind})")
    _show_values(rng)
    _show_speed(rng, arguments.count, arguments.size)


if __name__ == "__main__":
    main()
