"""Gram matrices of the permanent kernel, computed block by block."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxperm._api import methods
from jaxperm._api.kernel import Subkernel, as_arguments, check_pairing, check_points, check_unmatched, similarities
from jaxperm._problem import arrays
from jaxperm._problem.checks import check_fraction
from jaxperm._problem.config import Config, check_method, check_stopping, require_plain_numbers
from jaxperm._problem.diagnostics import warn, warn_unconverged
from jaxperm._runtime.settings import with_default_settings

# The similarities of one block on one device. Chosen on pen digits.
_BLOCK_ENTRIES = 2**20
_LEAST_BLOCK = 64
_QUIET_SECONDS = 2.0

Indices = tuple[np.ndarray, np.ndarray]


class _Sets(NamedTuple):
    points: np.ndarray  # (sets, n, d)
    mask: np.ndarray | None  # (sets, n), unless all have n points

    def take(self, index: np.ndarray) -> "_Sets":
        return jax.tree.map(lambda x: x.take(index, axis=0), self)


class _Numbers(NamedTuple):
    sigma: Any
    unmatched: Any  # as a logit
    fraction: Any


@with_default_settings
def gram(
    xs: Any,
    ys: Any = None,
    sigma: float = 1.0,
    normalize: bool = True,
    *,
    log: bool = False,
    subkernel: Subkernel | None = None,
    method: str = "bethe",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    unmatched: float | None = None,
    fraction: float = 1.0,
    tol: float | None = None,
    max_iter: int | None = None,
) -> np.ndarray:
    """The permanent kernel between all pairs of sets, as a NumPy array for `SVC(kernel="precomputed")`.

    It works on the host, so not under `jit` or `grad`. The result need not be positive semidefinite: see `nearest_psd`.

    Args:
        xs: `(sets, n, d)`, or a list of `(n_k, d)` sets, which are padded to the largest.
        ys: likewise. The default is `xs`, and then only half is computed.
        normalize: divide by `sqrt(k(x, x) k(y, y))`, in the log domain. For sets of unequal size give
            `unmatched=1`, or it can still exceed 1.
        log: return the logarithms.
        mesh: this process's devices to spread each block over.
        progress: show a progress bar. The default does so once a run has taken two seconds. The other
            arguments are those of `log_kernel`.

    Example:
        >>> import jaxperm
        >>> sets = [[[0.0], [1.0]], [[1.0], [0.0]], [[0.0], [3.0]]]
        >>> print(jaxperm.gram(sets).round(2))
        [[1.   1.   0.14]
         [1.   1.   0.14]
         [0.14 0.14 1.  ]]
    """
    if arrays.is_traced(xs, ys, sigma, unmatched, fraction):
        raise TypeError("gram runs on the host and cannot be traced: under jit, grad or vmap, use log_kernel")
    if not (progress is None or isinstance(progress, bool)):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    left = _as_sets("xs", xs)
    right = left if ys is None else _as_sets("ys", ys)
    result = np.empty((len(left.points), len(right.points)))
    if not result.size:
        return result
    scale = check_pairing(left.points, right.points, sigma, subkernel)
    numbers = _Numbers(scale, check_unmatched(unmatched), check_fraction(fraction, scale.dtype, ()))
    for name, number in numbers._asdict().items():
        if np.ndim(number):
            raise ValueError(f"{name} must be one number, got shape {number.shape}")
    sides = [left.points.shape[1], right.points.shape[1]]
    is_exact = check_method(method, (max(sides),) * 2 if normalize else tuple(sides), numbers.fraction)
    require_plain_numbers(tol, max_iter)
    config = dataclasses.replace(check_stopping(tol, max_iter, scale.dtype, (), False), is_exact=is_exact)

    pairs = len(result) * (len(result) + 1) // 2 if ys is None else result.size
    total = pairs + (sum(result.shape) if normalize and ys is not None else 0)
    worker = _Worker(numbers, _compare(subkernel, mesh), config, mesh, total, progress)
    for (i, j), values in worker.run(
        left, right, pairs, _triangle if ys is None else lambda k: divmod(k, result.shape[1])
    ):
        result[i, j] = values
        if ys is None:
            result[j, i] = values
    if normalize:
        by_row, by_col = (result.diagonal() / 2,) * 2 if ys is None else (worker.own(left) / 2, worker.own(right) / 2)
        if not (np.isfinite(by_row).all() and np.isfinite(by_col).all()):
            raise ValueError(
                "a set has similarity 0 to itself, so the kernel cannot be normalised: pass normalize=False"
            )
        for row, half in zip(result, by_row, strict=True):
            row -= half + by_col
    warn_unconverged(worker.unconverged, total)
    if log:
        return result
    if result.max() > np.log(np.finfo(result.dtype).max):
        raise OverflowError(
            f"the kernel reaches exp({result.max():.0f}), beyond float64: pass log=True or normalize=True"
        )
    if not np.log(np.finfo(np.float32).tiny) < result.max() < np.log(np.finfo(np.float32).max):
        warn(
            f"the kernel's largest entry is exp({result.max():.0f}), outside the range of float32, in which "
            "scikit-learn's SVC keeps it: pass normalize=True, or log=True and subtract a constant before np.exp",
            RuntimeWarning,
        )
    return np.exp(result, out=result)


@with_default_settings
def nearest_psd(matrix: Any) -> np.ndarray:
    """The positive semidefinite matrix nearest to a square one in the Frobenius norm: negative eigenvalues become 0.

    A classifier's test kernel must get the same repair as its training kernel: docs/api.md has the recipe.

    Example:
        >>> import jaxperm
        >>> print(jaxperm.nearest_psd([[1.0, 2.0], [2.0, 1.0]]).round(2))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    matrix = np.asarray(arrays.as_array("matrix", matrix), np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, got shape {matrix.shape}")
    arrays.check_range("matrix", matrix, np.isfinite, "finite")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    factor = vectors * np.sqrt(np.maximum(values, 0))
    return factor @ factor.T


def _as_sets(name: str, value: Any) -> _Sets:
    if hasattr(value, "__jax_array__") or (hasattr(value, "dtype") and value.dtype.kind != "O"):
        points = np.asarray(check_points(name, value)[0])
        if points.ndim != 3:
            raise ValueError(
                f"{name} must have shape (sets, points, dimensions) or be a list of sets, got {points.shape}"
            )
        return _Sets(points, None)
    given = [arrays.as_array(f"{name}[{k}]", points) for k, points in enumerate(value)]
    dimension = next((points.shape[-1] for points in given if points.ndim > 1), 0)
    given = [np.empty((0, dimension), np.float32) if points.shape == (0,) else points for points in given]
    sets = [np.asarray(check_points(f"{name}[{k}]", points)[0]) for k, points in enumerate(given)]
    for k, points in enumerate(sets):
        if points.shape[1:] != (dimension,):
            raise ValueError(f"{name}[{k}] must have shape (points, {dimension}), got {points.shape}")
    if not sets:
        return _Sets(np.empty((0, 0, 0)), None)
    sizes = np.array([len(points) for points in sets])
    mask = np.arange(sizes.max()) < sizes[:, None]
    padded = np.zeros((*mask.shape, dimension), arrays.working_dtype(*sets))
    padded[mask] = np.concatenate(sets)
    return _Sets(padded, None if mask.all() else mask)


def _triangle(k: np.ndarray) -> Indices:
    """The k-th pair with j <= i."""
    i = ((np.sqrt(8 * k + 1) - 1) / 2).astype(np.int64)
    return i, k - i * (i + 1) // 2


@dataclasses.dataclass
class _Worker:
    numbers: _Numbers
    compare: Callable[[tuple[_Sets, _Sets], Any], Array]
    config: Config
    mesh: Mesh | None
    total: int
    progress: bool | None
    bar: Any = None
    done: int = 0
    unconverged: int = 0

    def run(self, left: _Sets, right: _Sets, count: int, indices: Any) -> Iterator[tuple[Indices, np.ndarray]]:
        """The log-kernel of `count` pairs, in blocks of one shape. Each is prepared while the last is computed."""
        left, right = (
            sets._replace(points=sets.points.astype(self.numbers.sigma.dtype, copy=False)) for sets in (left, right)
        )
        devices = 1 if self.mesh is None else self.mesh.size
        most = max(1, _BLOCK_ENTRIES // max(1, left.points.shape[1] * right.points.shape[1]))
        # Powers of two, so that calls with other numbers of sets seldom compile again.
        size = devices * min(most, max(_LEAST_BLOCK, 1 << (-(-count // (4 * devices))).bit_length()))
        started = None
        for start in range(0, count, size):
            i, j = indices(np.minimum(np.arange(start, start + size), count - 1))
            block = (left.take(i), right.take(j))
            if self.mesh is not None:
                block = jax.device_put(block, NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)))
            logits = self.compare(block, self.numbers.sigma)
            outputs = _solve_block((logits, block[0].mask, block[1].mask), self.numbers, self.config, self.mesh)
            if (
                self.bar is None and self.progress is not False
            ):  # only now, since compilation says nothing of the time left
                from tqdm.auto import tqdm  # importing it looks for a notebook's widgets, and warns without them

                self.bar = tqdm(
                    desc="gram", total=self.total, unit="pair", delay=0 if self.progress else _QUIET_SECONDS
                )
            if started is not None:
                yield self._collect(*started)
            started = (i[: count - start], j[: count - start]), outputs
        if started is not None:
            yield self._collect(*started)

    def own(self, sets: _Sets) -> np.ndarray:
        """Each set's log-kernel with itself."""
        blocks = self.run(sets, sets, len(sets.points), lambda k: (k, k))
        return np.concatenate([values for _, values in blocks], dtype=np.float64)

    def _collect(self, pairs: Indices, outputs: tuple[Array, Array]) -> tuple[Indices, np.ndarray]:
        values, converged = (np.asarray(x)[: len(pairs[0])] for x in outputs)
        if (bad := np.isnan(values)).any():
            i, j = (index[bad.argmax()] for index in pairs)
            raise ValueError(f"a log-similarity between the points of sets {i} and {j} is NaN or +inf")
        self.unconverged += int((~converged).sum())
        self.done += len(values)
        if self.bar is not None:
            self.bar.update(len(values))
            if self.done == self.total:
                self.bar.close()
        return pairs, values


def _on_mesh(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable[[Any, Any], Any]:
    """For a function of a block, and of what all its pairs share."""
    if mesh is None:
        return function
    spec = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False)


def _compare(subkernel: Subkernel | None, mesh: Mesh | None) -> Callable[[tuple[_Sets, _Sets], Any], Array]:
    """A subkernel is traced anew for each Gram matrix: what it closes over may have changed, and it need not hash."""

    def compare(block: tuple[_Sets, _Sets], sigma: Array) -> Array:
        x, y = block
        return similarities(x.points, y.points, x.mask, y.mask, sigma, subkernel)

    return jax.jit(_on_mesh(compare, mesh))


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_block(block: tuple[Array, Any, Any], numbers: _Numbers, config: Config, mesh: Mesh | None) -> Any:
    def solve(block: tuple[Array, Any, Any], shared: tuple[_Numbers, Config]) -> tuple[Array, Array]:
        numbers, config = shared
        arguments = as_arguments(*block, numbers.unmatched, 1.0 if numbers.fraction is None else numbers.fraction)
        values, converged = methods.value(arguments.problem(), config)
        return values, jax.numpy.broadcast_to(converged, values.shape)

    return _on_mesh(solve, mesh)(block, (numbers, config))
