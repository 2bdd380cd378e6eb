"""`set_loss` against the usual losses on unordered targets: every permutation, Optax, SciPy and Sinkhorn.

The time is that of a value with its gradient. With --t4 it is modelled for that GPU: see t4.py for the set-up.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linear_sum_assignment

import jaxperm
from benchmarks import t4
from benchmarks.common import duration, parse_arguments, report, table, time_calls
from jaxperm._rivals import every_permutation_loss, optax_loss

Loss = Callable[[Array], Array]

TEMPERATURE = 0.01  # the costs are of order 1
MAX_ENUMERATED = 8
TIED = "Optax, tied padding"
COLUMNS = ["16 sweeps", "temperature 0", "exact", "every permutation", "Optax", TIED, "SciPy", "Sinkhorn"]
PROHIBITIVE = 1e3  # a cost that no best matching pays


class Workload(NamedTuple):
    costs: np.ndarray  # (count, n, m)
    no_object: np.ndarray | None = None  # (count, n)
    is_target: np.ndarray | None = None  # (count, m)


def speakers(rng: np.random.Generator, n: int, count: int) -> Workload:
    """Mean squared errors between sources and shuffled estimates that are half noise."""
    sources, noise = rng.normal(size=(2, count, n, 16))
    estimates = rng.permutation((sources + noise) / 2, axis=1)
    return Workload(((estimates[:, :, None] - sources[:, None]) ** 2).mean(-1))


def detector(rng: np.random.Generator, count: int) -> Workload:
    """100 boxes against up to 20 objects, by an L1 cost and a class cost."""
    boxes, objects = rng.beta(2, 2, (count, 100, 1, 4)), rng.random((count, 1, 20, 4))
    costs = 4 * np.abs(boxes - objects).sum(-1) - rng.beta(1, 3, (count, 100, 20))
    return Workload(costs, rng.random((count, 100)), np.arange(20) < rng.integers(0, 21, (count, 1)))


def points(rng: np.random.Generator, n: int, count: int, noise: float | None) -> Workload:
    """Squared distances at unit density: to the same points after Gaussian noise, or to unrelated ones."""
    targets, others = np.sqrt(n) * rng.random((2, count, n, 2))
    predictions = others if noise is None else rng.permutation(rng.normal(targets, noise), axis=1)
    return Workload(((predictions[:, :, None] - targets[:, None]) ** 2).sum(-1))


def workloads() -> dict[str, Workload]:
    rng = np.random.default_rng(0)
    return {
        **{
            f"{n} speakers, {count:,}": speakers(rng, n, count)
            for n, count in [(2, 4096), (4, 4096), (6, 256), (8, 256)]
        },
        "detector, 48": detector(rng, 48),
        **{f"{n} points, {count}": points(rng, n, count, 0.3) for n, count in [(32, 256), (256, 8)]},
        "64 unrelated points, 64": points(rng, 64, 64, None),
    }


def scipy_loss(is_target: np.ndarray, costs: Array) -> Array:
    """On the host, where padded targets are simply cut off."""

    def choose(stack: np.ndarray) -> np.ndarray:
        chosen = np.zeros_like(stack)
        for matrix, pairs, count in zip(np.asarray(stack), chosen, is_target.sum(1), strict=True):
            pairs[linear_sum_assignment(matrix[:, :count])] = 1
        return chosen

    return (costs * jax.pure_callback(choose, costs, lax.stop_gradient(costs))).sum((1, 2))


def optax_loss_with_spare_slots(is_target: np.ndarray, costs: Array) -> Array:
    """Each padded target gets a slot of its own. With equal costs, its search would visit all earlier padded ones."""
    is_spare = np.eye(costs.shape[-1], dtype=bool) & ~is_target[:, None]
    real = jnp.where(is_target[:, None], costs, PROHIBITIVE)
    return optax_loss(jnp.concatenate([real, jnp.where(is_spare, 0.0, PROHIBITIVE)], 1))


def sinkhorn_loss(costs: Array, unroll: bool, temperature: Array | float = TEMPERATURE) -> Array:
    """The cost of a fixed plan, from 20 iterations on the dual variables. Spare rows share a dustbin."""
    _, n, m = costs.shape
    logits = jnp.pad(-lax.stop_gradient(costs) / temperature, ((0, 0), (0, 0), (0, int(n > m))))
    log_capacities = np.log(np.append(np.ones(m), n - m)[: logits.shape[2]], dtype=np.float32)

    def iterate(_: Array, duals: tuple[Array, Array]) -> tuple[Array, Array]:
        cols = jax.nn.logsumexp(logits - duals[0], 1, keepdims=True) - log_capacities
        return jax.nn.logsumexp(logits - cols, 2, keepdims=True), cols

    zeros = jnp.zeros_like(logits[:, :, :1]), jnp.zeros_like(logits[:, :1])
    rows, cols = lax.fori_loop(0, 20, iterate, zeros, unroll=unroll)
    return (costs * jnp.exp(logits - cols - rows)[..., :m]).sum((1, 2))


def contestants(workload: Workload, on_cpu: bool) -> dict[str, Loss]:
    """The rivals know no cost for "no object", so they get each pair's cost less that of its slot."""
    count, n, m = workload.costs.shape
    is_target = np.ones((count, m), bool) if workload.is_target is None else workload.is_target

    def padded(rival: Loss, costs: Array) -> Array:
        if workload.no_object is None:
            return rival(costs)
        return rival(jnp.where(is_target[:, None], costs - workload.no_object[..., None], 0))

    ours = functools.partial(jaxperm.set_loss, unmatched_rows=workload.no_object, col_mask=workload.is_target)
    found: dict[str, Loss] = {
        "16 sweeps": functools.partial(ours, temperature=TEMPERATURE, num_sweeps=16),
        "temperature 0": functools.partial(ours, temperature=0),
        "Optax": optax_loss,
        "Sinkhorn": functools.partial(padded, functools.partial(sinkhorn_loss, unroll=not on_cpu)),
        "SciPy": functools.partial(padded, functools.partial(scipy_loss, is_target)),
    }
    if workload.is_target is not None:
        found["Optax"] = functools.partial(padded, functools.partial(optax_loss_with_spare_slots, is_target))
        found[TIED] = functools.partial(padded, optax_loss)
    if n <= MAX_ENUMERATED:
        found["exact"] = functools.partial(ours, temperature=TEMPERATURE, method="exact")
        found["every permutation"] = every_permutation_loss
    return found


def measure(workload: Workload, is_modelled: bool) -> dict[str, dict[str, str]]:
    """For each table, each contestant's cell."""
    costs = jnp.asarray(workload.costs, jnp.float32)
    losses = contestants(workload, on_cpu=not is_modelled and jax.default_backend() == "cpu")
    steps = {name: jax.value_and_grad(lambda x, loss=loss: loss(x).sum()) for name, loss in losses.items()}
    if is_modelled:
        del steps["SciPy"]
        return {"losses-t4": {name: duration(t4.modelled_seconds(step, costs)) for name, step in steps.items()}}

    calls: dict[str, Callable[[], Any]] = {}
    compiling = {}
    for name, step in steps.items():
        start = time.perf_counter()
        calls[name] = functools.partial(jax.jit(step).lower(costs).compile(), costs)
        compiling[name] = time.perf_counter() - start
    timings = time_calls(calls)
    optimal = np.asarray(calls["SciPy"]()[1])
    errors = {name: np.abs(call()[1] - optimal).sum() / (2 * optimal.sum()) for name, call in calls.items()}
    return {
        "losses": {name: f"{duration(timings[name].best)}; {compiling[name]:.1f} s" for name in calls},
        "losses-error": {name: f"{error:.1%}" for name, error in errors.items()},
    }


def main() -> None:
    arguments = parse_arguments(__doc__, t4="model the time on an NVIDIA T4")
    chosen = {"2 speakers, 8": speakers(np.random.default_rng(0), 2, 8)} if arguments.quick else workloads()
    results = {title: measure(workload, arguments.t4) for title, workload in chosen.items()}
    columns = [column for column in COLUMNS if not (arguments.t4 and column == "SciPy")]
    for name in next(iter(results.values())):
        rows = [[title, *(cells[name].get(column, "–") for column in columns)] for title, cells in results.items()]
        report(arguments.docs, "losses.md", name, table(["Workload, stack", *columns], rows), timed=name == "losses")


if __name__ == "__main__":
    main()
