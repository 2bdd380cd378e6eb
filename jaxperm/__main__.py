"""`python -m jaxperm`: a few permanents beside the truth, and the speed of a loss and of layers on this device."""

import argparse
import functools
import itertools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import jaxperm


def sinkhorn(logits: jax.Array, iterations: int = 20, row_sums: ArrayLike = 1, col_sums: ArrayLike = 1) -> jax.Array:
    """The unrolled Sinkhorn iterations that people write by hand, in the quicker form without logarithms."""
    soft = jax.nn.softmax(logits)
    for _ in range(iterations):
        soft /= soft.sum(-2, keepdims=True) / col_sums + 1e-12
        soft /= soft.sum(-1, keepdims=True) / row_sums + 1e-12
    return soft


def _brute_force(weights: np.ndarray) -> np.ndarray:
    n = weights.shape[-1]
    permutations = np.array(list(itertools.permutations(range(n))))
    with np.errstate(divide="ignore"):
        products = weights[..., np.arange(n), permutations].prod(-1, dtype=np.float64)
        return np.asarray(np.log(products.sum(-1)))


def _show_values(rng: np.random.Generator) -> None:
    stack = rng.uniform(size=(4, 8, 8)).astype(np.float32)
    stack[1] **= 30
    stack[2] = np.triu(stack[2])
    stack[3, :2, 1:] = 0
    names = ["dense", "peaked", "triangular", "no matching"]
    print(f"\n{'8 x 8':14}{'log_permanent':>14}{'brute force':>14}")
    for name, value, truth in zip(names, np.asarray(jaxperm.log_permanent(stack)), _brute_force(stack), strict=True):
        print(f"{name:14}{value:14.3f}{truth:14.3f}")
    print(f"The approximation is at most {4 * np.log(2):.2f} low at this size.")


def _show_speed(rng: np.random.Generator, count: int, n: int) -> None:
    marginals = functools.partial(jaxperm.marginals, from_logits=True)
    logits = jnp.asarray(3 * rng.normal(size=(count, n, n)) + 6 * np.eye(n), jnp.float32)
    _show_header(f"{count:,} peaked matrices of {n} x {n}")
    _show_step("loss", functools.partial(jaxperm.matching_loss, assignment=np.arange(n)), logits)
    _show_step("layer, converged", functools.partial(marginals, fraction=0.8), logits)
    _show_step("layer, 4 sweeps", functools.partial(marginals, fraction=0.8, num_sweeps=4), logits)
    _show_step("Sinkhorn, 20 steps", sinkhorn, logits)

    logits = jnp.asarray(3 * rng.normal(size=(16 * count, 4, 4)), jnp.float32)
    _show_header(f"{len(logits):,} matrices of 4 x 4")
    _show_step("layer, exact", functools.partial(marginals, method="exact"), logits)
    _show_step("Sinkhorn, 20 steps", sinkhorn, logits)


def _show_header(stack: str) -> None:
    print(f"\nA step with its gradient, on {stack}")
    print(f"{'':20}{'compiling':>14}{'each matrix':>14}")


def _show_step(name: str, function: Callable[[jax.Array], jax.Array], logits: jax.Array) -> None:
    start = time.perf_counter()
    step = jax.jit(jax.value_and_grad(lambda x: jnp.square(function(x)).sum())).lower(logits).compile()
    marks = [time.perf_counter()]
    for _ in range(5):
        jax.block_until_ready(step(logits))
        marks.append(time.perf_counter())
    print(f"{name:20}{marks[0] - start:12.1f} s{np.diff(marks).min() / len(logits) * 1e6:11.2f} µs", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxperm", description=__doc__)
    parser.add_argument(
        "--count", type=int, default=4096, help="how many matrices to time, and 16 times as many of 4 x 4"
    )
    parser.add_argument("--size", type=int, default=20, help="their side (default: 20)")
    arguments, device, rng = parser.parse_args(), jax.devices()[0], np.random.default_rng(0)
    if min(arguments.count, arguments.size) < 1:
        parser.error("--count and --size must be at least 1")
    print(f"jaxperm {jaxperm.__version__}, jax {jax.__version__}, device: {device.platform} ({device.device_kind})")
    _show_values(rng)
    _show_speed(rng, arguments.count, arguments.size)


if __name__ == "__main__":
    main()
