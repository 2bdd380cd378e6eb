"""The log-kernel of many pairs of sets, in blocks of one shape. The host prepares a block while the last is solved."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxperm._api.point_sets import PointSets
from jaxperm._api.similarities import Subkernel, as_arguments, log_similarities
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.status import has_succeeded
from jaxperm._solvers.interface import Solver, Value

# The similarities of one block on one device. Chosen on pen digits.
_BLOCK_ENTRIES = 2**20
_MIN_BLOCK_SIZE = 64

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


@dataclasses.dataclass
class BlockSolver:
    """For the pairs of one Gram matrix. It counts those that did not converge."""

    parameters: KernelParameters
    subkernel: Subkernel | None
    solver: Solver
    mesh: Mesh | None
    bar: Any  # tqdm has no types
    unconverged: int = 0

    def entries(self, left: PointSets, right: PointSets, pair_count: int, indexer: PairIndexer) -> Iterator[Entries]:
        """The log-kernel of the pairs numbered 0 to `pair_count` − 1, a block at a time."""
        blocks: Iterator[Any] = itertools.chain(self._dispatch(left, right, pair_count, indexer), [None])
        for (rows, cols, solved), _ in itertools.pairwise(blocks):  # the next block is then under way
            values = np.asarray(solved.value)[: len(rows)]
            if np.isnan(values).any():
                k = np.isnan(values).argmax()
                raise ValueError(f"a log-similarity between the points of sets {rows[k]} and {cols[k]} is NaN or +inf")
            self.unconverged += int((~has_succeeded(np.asarray(solved.status)[: len(rows)])).sum())
            self.bar.update(len(rows))
            yield Entries(rows, cols, values)

    def diagonal(self, sets: PointSets) -> np.ndarray:
        """Each set's log-kernel with itself."""
        blocks = self.entries(sets, sets, sets.set_count, lambda k: (k, k))
        return np.concatenate([block.log_kernel for block in blocks], dtype=np.float64)

    def _dispatch(self, left: PointSets, right: PointSets, pair_count: int, indexer: PairIndexer) -> Iterator[Any]:
        """Each block's indices, and results that the devices may still be working on. Repeats fill up the last."""
        left, right = (sets.astype(self.parameters.sigma.dtype) for sets in (left, right))
        devices = 1 if self.mesh is None else self.mesh.size
        size = _block_size(pair_count, left.points_per_set * right.points_per_set, devices)
        sharding = self.mesh and NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        for start in range(0, pair_count, size):
            rows, cols = indexer(np.minimum(np.arange(start, start + size), pair_count - 1))
            sets = jax.device_put((left.take(rows), right.take(cols)), sharding)
            solved = _solve_block(self._compare(sets, self.parameters), self.solver, self.mesh)
            if self.bar.n == start == 0:
                self.bar.unpause()  # compilation says nothing of the time left
            yield rows[: pair_count - start], cols[: pair_count - start], solved

    @functools.cached_property
    def _compare(self) -> Callable[[tuple[PointSets, PointSets], KernelParameters], Arguments]:
        """A subkernel is traced anew for each Gram matrix: what it closes over may have changed."""

        def compare(sets: tuple[PointSets, PointSets], parameters: KernelParameters) -> Arguments:
            (x, row_mask), (y, col_mask) = sets
            logits = log_similarities(x, y, row_mask, col_mask, parameters.sigma, self.subkernel)
            arguments = as_arguments(logits, row_mask, col_mask, parameters.unmatched)
            return dataclasses.replace(arguments, fraction=parameters.fraction).broadcast_to(arguments.batch_shape)

        return jax.jit(_on_mesh(compare, self.mesh))


def _block_size(pair_count: int, entries_each: int, devices: int) -> int:
    """Below the limit on entries it is a power of two a device, so that other numbers of sets seldom compile again."""
    most = max(1, _BLOCK_ENTRIES // max(1, entries_each))
    quarter = math.ceil(pair_count / (4 * devices))
    next_power_of_two = 1 << quarter.bit_length()
    return devices * min(most, max(_MIN_BLOCK_SIZE, next_power_of_two))


def _on_mesh(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable[[Any, Any], Any]:
    """For a function of a block, which is split over the devices, and of what all its pairs share."""
    if mesh is None:
        return function
    spec = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False)


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_block(block: Arguments, solver: Solver, mesh: Mesh | None) -> Value:
    def solve(block: Arguments, solver: Solver) -> Value:
        value, status = solver.value(block.problem())
        return Value(value, jnp.broadcast_to(status, value.shape))

    solved: Value = _on_mesh(solve, mesh)(block, solver)
    return solved
