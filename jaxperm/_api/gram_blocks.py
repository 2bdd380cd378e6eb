"""The log-kernel of many pairs of sets, in blocks of one shape. The host prepares a block while the last is solved."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxperm._api.point_sets import PointSets
from jaxperm._api.similarities import Subkernel, as_arguments, log_similarities
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.status import has_succeeded
from jaxperm._solvers.interface import Solver, Value

Split = TypeVar("Split")
Shared = TypeVar("Shared")
Result = TypeVar("Result")

# The similarities of one block on one device. Chosen on pen digits.
_BLOCK_ENTRIES = 2**20
_MIN_BLOCK_SIZE = 64
_QUIET_SECONDS = 2.0

# From the numbers of some pairs to the indices of their left sets, and of their right sets.
PairIndexer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class KernelParameters(NamedTuple):
    """One number each, for all pairs."""

    sigma: AnyArray
    unmatched: AnyArray | None  # as a logit
    fraction: AnyArray | None  # None for 1


class Entries(NamedTuple):
    """Of a Gram matrix."""

    rows: np.ndarray  # (pairs,) indices of the left sets
    cols: np.ndarray  # (pairs,) indices of the right sets
    log_kernel: np.ndarray  # (pairs,)


class _Block(NamedTuple):
    logits: Array  # (size, n, m)
    row_mask: AnyArray | None  # (size, n)
    col_mask: AnyArray | None  # (size, m)


class _PendingBlock(NamedTuple):
    """A block that the devices may still be working on."""

    rows: np.ndarray  # (pairs,) without the repeats that fill up the last block
    cols: np.ndarray  # (pairs,)
    solved: Value  # (size,)


class ProgressBar:
    """Over `total` pairs. With `show=None` it appears only once a run has taken some time."""

    def __init__(self, total: int, show: bool | None) -> None:
        self._total = total
        self._show = show
        self._done = 0
        self._bar: Any = None  # tqdm has no types

    def start(self) -> None:
        """Later calls do nothing."""
        if self._bar is None and self._show is not False:
            from tqdm.auto import tqdm  # importing it looks for a notebook's widgets, and warns without them

            self._bar = tqdm(desc="gram", total=self._total, unit="pair", delay=0 if self._show else _QUIET_SECONDS)

    def advance(self, pairs: int) -> None:
        self._done += pairs
        if self._bar is not None:
            self._bar.update(pairs)
            if self._done == self._total:
                self._bar.close()


class BlockSolver:
    """For the pairs of one Gram matrix. It counts those that did not converge."""

    def __init__(
        self,
        parameters: KernelParameters,
        subkernel: Subkernel | None,
        solver: Solver,
        mesh: Mesh | None,
        progress: ProgressBar,
    ) -> None:
        self._parameters = parameters
        self._log_similarities = _compile_similarities(subkernel, mesh)
        self._solver = solver
        self._mesh = mesh
        self._progress = progress
        self.unconverged = 0

    def entries(self, left: PointSets, right: PointSets, pair_count: int, indexer: PairIndexer) -> Iterator[Entries]:
        """The log-kernel of the pairs numbered 0 to `pair_count` − 1, a block at a time."""
        left = left.astype(self._parameters.sigma.dtype)
        right = right.astype(self._parameters.sigma.dtype)
        devices = 1 if self._mesh is None else self._mesh.size
        size = _block_size(pair_count, left.points_per_set * right.points_per_set, devices)

        pending = None
        for start in range(0, pair_count, size):
            pair_numbers = np.minimum(np.arange(start, start + size), pair_count - 1)
            rows, cols = indexer(pair_numbers)
            solved = self._dispatch(left.take(rows), right.take(cols))
            self._progress.start()  # only now, since compilation says nothing of the time left
            if pending is not None:
                yield self._collect(pending)
            remaining = pair_count - start
            pending = _PendingBlock(rows[:remaining], cols[:remaining], solved)
        if pending is not None:
            yield self._collect(pending)

    def diagonal(self, sets: PointSets) -> np.ndarray:
        """Each set's log-kernel with itself."""
        blocks = self.entries(sets, sets, sets.set_count, lambda k: (k, k))
        return np.concatenate([block.log_kernel for block in blocks], dtype=np.float64)

    def _dispatch(self, left: PointSets, right: PointSets) -> Value:
        if self._mesh is not None:
            sharding = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
            left, right = jax.device_put((left, right), sharding)
        logits = self._log_similarities((left, right), self._parameters.sigma)
        block = _Block(logits, left.mask, right.mask)
        solved: Value = _solve_block(block, self._parameters, self._solver, self._mesh)
        return solved

    def _collect(self, block: _PendingBlock) -> Entries:
        pairs = len(block.rows)
        values = np.asarray(block.solved.value)[:pairs]
        converged = has_succeeded(np.asarray(block.solved.status)[:pairs])
        is_invalid = np.isnan(values)
        if is_invalid.any():
            first = is_invalid.argmax()
            raise ValueError(
                f"a log-similarity between the points of sets {block.rows[first]} and {block.cols[first]} "
                "is NaN or +inf"
            )
        self.unconverged += int((~converged).sum())
        self._progress.advance(pairs)
        return Entries(block.rows, block.cols, values)


def _block_size(pair_count: int, entries_each: int, devices: int) -> int:
    """Below the limit on entries it is a power of two a device, so that other numbers of sets seldom compile again."""
    most = max(1, _BLOCK_ENTRIES // max(1, entries_each))
    quarter = math.ceil(pair_count / (4 * devices))
    next_power_of_two = 1 << quarter.bit_length()
    return devices * min(most, max(_MIN_BLOCK_SIZE, next_power_of_two))


def _on_mesh(function: Callable[[Split, Shared], Result], mesh: Mesh | None) -> Callable[[Split, Shared], Result]:
    """For a function of a block, which is split over the devices, and of what all its pairs share."""
    if mesh is None:
        return function
    spec = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False)


def _compile_similarities(
    subkernel: Subkernel | None, mesh: Mesh | None
) -> Callable[[tuple[PointSets, PointSets], AnyArray], Array]:
    """A subkernel is traced anew for each Gram matrix: what it closes over may have changed, and it need not hash."""

    def compare(sets: tuple[PointSets, PointSets], sigma: AnyArray) -> Array:
        left, right = sets
        return log_similarities(left.points, right.points, left.mask, right.mask, sigma, subkernel)

    return jax.jit(_on_mesh(compare, mesh))


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_block(block: _Block, parameters: KernelParameters, solver: Solver, mesh: Mesh | None) -> Value:
    def solve(block: _Block, shared: tuple[KernelParameters, Solver]) -> Value:
        parameters, solver = shared
        arguments = as_arguments(block.logits, block.row_mask, block.col_mask, parameters.unmatched)
        solved = solver.value(dataclasses.replace(arguments, fraction=parameters.fraction).problem())
        return Value(solved.value, jnp.broadcast_to(solved.status, solved.value.shape))

    return _on_mesh(solve, mesh)(block, (parameters, solver))
