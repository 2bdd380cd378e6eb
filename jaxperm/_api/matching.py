"""The Gibbs distribution over matchings, p(a) = exp(Σ_i logits[i, a[i]]) / Z, where Z is the permanent of exp(logits).

The class checks its arguments. The computations are its solver's, or in `likelihood.py`, `ranking.py` and
`divergence.py`.
"""

from __future__ import annotations  # so that `help` shows the aliases by name

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._api import divergence, likelihood, ranking
from jaxperm._api.assignments import as_assignment
from jaxperm._api.layers import compute_marginals
from jaxperm._api.solve import compute_value
from jaxperm._assignment import k_best
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._bp.converged.config import require_plain_numbers
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.diagnostics import warn_if_unconverged
from jaxperm._problem.infeasibility import warn_if_unassigned
from jaxperm._problem.problem import ROWS
from jaxperm._problem.sparse import MatrixLike, Sparse
from jaxperm._problem.types import ArrayLike
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.export import register_node
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.choice import StoredChoice, choose_solver
from jaxperm._solvers.interface import Solver
from jaxperm._solvers.running import run


class TopK(NamedTuple):
    """The heaviest matchings, heaviest first.

    Attributes:
        assignments: `(..., k, n)` each row's column, or -1. All -1 beyond the last matching that exists.
        scores: `(..., k)` their total logits, including those of unmatched rows and columns. They are -inf beyond the
            last matching.
    """

    assignments: Array
    scores: Array


@jax.tree_util.register_pytree_node_class
class Matching:
    """The distribution `p(a) ∝ exp Σ_i logits[i, a[i]]` over assignments. It is a pytree.

    An assignment is `(..., n)` integers: row i's column, or -1 where the row is unmatched or masked. A column is
    used at most once, or as often as `col_counts` says. Its copies are distinct in `log_partition` and `entropy`.

    Args:
        logits: `(..., n, m)`, or a `Sparse`, BCOO or SciPy matrix; -inf forbids a pair. Leading axes are a batch.
        method: "auto" is exact up to 8 × 8, where a column counts as often as `col_counts` says. It uses belief
            propagation for a larger matrix, for traced counts, or if you set an option such as `fraction`. "bethe"
            always uses belief propagation, and "exact" gives the true result if the smaller side is at most 26.
        row_mask: `(..., n)` booleans, True for the rows that take part. The masked rows are ignored, whatever they
            hold.
        col_mask: `(..., m)` booleans, True for the columns that take part.
        unmatched_rows: the logit of leaving each row out, broadcast to `(..., n)`.
        unmatched_cols: the logit of leaving each column out, broadcast to `(..., m)`. If you give only one
            `unmatched_*`, the other side must be matched in full. If you give neither, the smaller side must be.
        col_counts: `(..., m)` non-negative integers. Column j stands for that many copies of itself, at no extra cost
            to belief propagation. Marginals are summed over the copies, and `unmatched_cols` is the logit of each.
        fraction: from 0, Sinkhorn's scaling, to 1, Bethe's approximation, broadcast to the batch. A lower fraction
            gives softer probabilities. The default is 1.
        tol: the solver stops once the rows' and the columns' probabilities differ by at most this, as a plain number.
            The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: the most iterations (sweeps) that one matrix gets, as a plain number. The default is 100 for each line
            of the smaller side, and at least 5,000, or 100,000 for sparse input.

    Example:
        >>> import jax, jaxperm
        >>> matching = jaxperm.Matching([[0.0, 2.0], [1.0, 0.0]])
        >>> print(matching.mode(), f"{jax.numpy.exp(matching.log_prob([1, 0])):.3f}")  # e³ / (1 + e³)
        [1 0] 0.953
        >>> matching.sample(jax.random.key(0), (5,)).shape
        (5, 2)
    """

    @with_default_settings
    def __init__(
        self,
        logits: MatrixLike,
        method: str = "auto",
        *,
        row_mask: ArrayLike | None = None,
        col_mask: ArrayLike | None = None,
        unmatched_rows: ArrayLike | None = None,
        unmatched_cols: ArrayLike | None = None,
        col_counts: ArrayLike | None = None,
        fraction: ArrayLike | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        given = check_arguments(
            logits, True, row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts, name="logits"
        )
        require_plain_numbers(tol, max_iter)
        solver, given = choose_solver(given, method, fraction=fraction, tol=tol, max_iter=max_iter)
        # Pickles from before version 0.4 hold the names of these two attributes.
        self._method = StoredChoice.of(solver, tol, max_iter)
        self._arguments = _broadcast(given, given.batch_shape)

    def tree_flatten(self) -> tuple[tuple[Arguments], StoredChoice]:
        return (self._arguments,), self._method

    @classmethod
    def tree_unflatten(cls, method: StoredChoice, children: tuple[Arguments]) -> Matching:
        matching = object.__new__(cls)
        matching._method = method
        (matching._arguments,) = children
        return matching

    def __reduce__(self) -> tuple[Callable[..., Matching], tuple[dict[str, Any], dict[str, Any]]]:
        """A pickle holds dictionaries, so that it names no private class."""
        return self._from_fields, (dataclasses.asdict(self._method), self._arguments.as_dict())

    @classmethod
    def _from_fields(cls, method: dict[str, Any], arguments: dict[str, Any]) -> Matching:
        return cls.tree_unflatten(StoredChoice(**method), (Arguments.from_dict(arguments),))

    def __repr__(self) -> str:
        return f"Matching(logits of shape {getattr(self._arguments.weights, 'shape', None)}, method={self.method!r})"

    @property
    def logits(self) -> AnyArray | Sparse:
        """`(..., n, m)` as an array, or as a `Sparse` if they were given as one or as a BCOO matrix."""
        given = self._arguments
        if given.pattern is None:
            return given.weights
        if not given.has_dense_results:
            return Sparse.tree_unflatten(given.shape, (given.weights, given.pattern.rows, given.pattern.cols))
        given.require_room_for_results("Matching.logits")
        dense = jnp.full((*given.batch_shape, *given.shape), -jnp.inf, given.weights.dtype)
        first = (0,) * len(given.batch_shape)  # one matrix, broadcast against the masks
        return dense.at[..., given.pattern.rows[first], given.pattern.cols[first]].set(given.weights)

    @property
    def method(self) -> str:
        """Either "bethe" or "exact". "auto" became one of these when the distribution was made."""
        return self._method.method

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the logits, broadcast against those of the masks, unmatched logits and counts."""
        return self._arguments.batch_shape

    @property
    def event_shape(self) -> tuple[int]:
        """`(n,)`, the shape of one assignment."""
        return (self._arguments.shape[ROWS],)

    @with_default_settings
    def log_partition(self) -> Array:
        """The logarithm of the normalising constant.

        Returns:
            `(...,)` the log-permanent of `exp(logits)`.
        """
        return run(compute_value, self._solver(), self._arguments)

    @with_default_settings
    def log_prob(self, assignment: ArrayLike) -> Array:
        """The log-probability of assignments.

        Bethe's partition function is too small, so with it the probabilities sum to between 1 and 2^(n/2). A
        lower fraction makes it larger, and the probabilities smaller. With counts this sums over the ways to choose
        the copies, so Bethe's can be above 0.

        Args:
            assignment: `(..., n)` integers: row i's column, or -1. Its leading axes broadcast against the batch.

        Returns:
            `(...,)` log-probabilities, and -inf for an assignment that is not a matching.
        """
        cols = as_assignment(assignment, self._arguments)
        return run(functools.partial(likelihood.log_prob, assignment=cols), self._solver(), self._arguments, reads=cols)

    @with_default_settings
    def marginals(self) -> Array:
        """The probability that row i is matched to column j.

        Returns:
            `(..., n, m)` probabilities; `(..., e)` for a `Sparse` or BCOO matrix.
        """
        self._arguments.require_room_for_results("Matching.marginals")
        return run(compute_marginals, self._solver(), self._arguments, shapes=self._arguments.result_shape)

    @with_default_settings
    def entropy(self) -> Array:
        """The true entropy, or Bethe's.

        Returns:
            `(...,)` entropies in nats, the unit of a natural logarithm.
        """
        return run(_compute_entropy, self._solver(), self._arguments)

    @with_default_settings
    def mode(self) -> Array:
        """The most likely assignment, with either method.

        Each new shape compiles for a second or two, even outside `jit`. If your sizes vary, pad them and pass masks.

        Returns:
            `(..., n)` each row's column, or -1. All -1 where there is no matching.
        """
        return ranking.mode(self._arguments)

    @with_default_settings
    def sample(self, key: Array, sample_shape: int | Sequence[int] = (), *, num_steps: int | None = None) -> Array:
        """Independent random assignments from the true distribution, whatever the fraction.

        The exact method draws them directly. Otherwise each is the end of its own Markov chain, which starts at the
        mode and flips cycles of pairs. A step costs O(n log n), and a sparse matrix stays sparse.

        Args:
            key: one random key, which serves the whole batch.
            sample_shape: how many draws to make for each matrix, as a number or a shape. It is static under `jit`.
            num_steps: the length of each chain, static under `jit`. The default is 32 √k, where k is the number of
                rows in the largest block that allowed pairs connect.

        Returns:
            `(*sample_shape, ..., n)` valid assignments. All -1 where there is no matching.
        """
        shape = tuple(map(operator.index, np.atleast_1d(sample_shape)))
        if min(shape, default=0) < 0:
            raise ValueError(f"sample_shape must not be negative, got {shape}")
        if num_steps is not None:
            num_steps = arrays.as_count("num_steps", num_steps, 1, 2**24)
        assignments = _sample(arrays.as_key(key), self._solver(), self._arguments, shape, num_steps)
        warn_if_unassigned(self._arguments, assignments)
        return assignments

    @with_default_settings
    def top_k(self, k: int) -> TopK:
        """The k heaviest matchings, exactly and with either method. The scores are differentiable in the logits.

        Their log-probabilities are `scores - log_partition()[..., None]`. The time is O(k n³) for the smaller side
        n, which may be up to 1,024, and k n m may be up to 2^28. It takes no counts, and makes a sparse matrix dense.

        Args:
            k: the number of matchings. It is static under `jit`.

        Returns:
            A `TopK` of `(..., k, n)` assignments and their `(..., k)` scores, heaviest first.

        Example:
            >>> import jaxperm
            >>> assignments, scores = jaxperm.Matching([[0.0, 2.0], [1.0, 0.0]]).top_k(3)
            >>> print(assignments.tolist(), scores.tolist())
            [[1, 0], [0, 1], [-1, -1]] [3.0, 0.0, -inf]
        """
        k = arrays.as_count("k", k, 0, k_best.MAX_ENTRIES)
        if self._arguments.col_counts is not None:
            raise ValueError("top_k takes no col_counts: mode() gives the heaviest assignment within them")
        k_best.require_affordable(self._arguments.shape, k)
        assignments, scores = ranking.top_k(self._arguments, k)
        return TopK(assignments, scores)

    @with_default_settings
    def kl_divergence(self, other: Matching) -> Array:
        """The Kullback–Leibler divergence KL(self ‖ other).

        It is exact if `method` is "exact". Otherwise it is the Bregman divergence of the approximate log-partition
        function, which is also at least 0. It is +inf if `other` forbids something that this distribution allows,
        and 0 if this distribution has no matching.

        Args:
            other: a distribution of the same method, shape, fraction and counts. The batches broadcast together.

        Returns:
            `(...,)` divergences in nats, the unit of a natural logarithm.
        """
        if not isinstance(other, Matching):
            raise TypeError(f"kl_divergence takes another Matching, got {type(other).__name__}")
        _require_same("method", self.method, other.method)
        _require_same("shape", self._arguments.shape, other._arguments.shape)
        batch = arrays.broadcast_batches(self=self.batch_shape, other=other.batch_shape)
        divergence.require_comparable(self._arguments, other._arguments)

        p = _broadcast(self._arguments, batch)
        q = _broadcast(other._arguments, batch)
        if has_explicit_mesh(p, q):
            p, q = shard_alike((p, q), len(batch))
        return warn_if_unconverged(*divergence.kl_divergence(p, q, self._solver(), other._solver()))

    def _solver(self) -> Solver:
        return self._method.solver(self._arguments)


register_node("jaxperm.Matching", Matching, lambda fields: StoredChoice(**fields))


def _compute_entropy(solver: Solver, arguments: Arguments) -> tuple[Array, AnyArray]:
    optimum, entropy = solver.optimum_and_entropy(arguments.problem())
    return entropy, optimum.status


@functools.partial(compiled, static_argnames=("shape", "num_steps"))
def _sample(key: Array, solver: Solver, arguments: Arguments, shape: tuple[int, ...], num_steps: int | None) -> Array:
    """`(*shape, ..., n)` assignments."""
    (n, m), batch, count = arguments.shape, arguments.batch_shape, math.prod(shape)
    if 0 in (n, m, count):
        return jnp.full((*shape, *batch, n), UNMATCHED, jnp.int32)
    assignments = solver.draw(key, jax.lax.stop_gradient(arguments).problem(), count, num_steps)
    return jnp.moveaxis(assignments, -2, 0).reshape(*shape, *batch, n)


def _broadcast(given: Arguments, batch: tuple[int, ...]) -> Arguments:
    """Give every leaf the batch's axes, so that a Matching can be mapped over."""

    def snapshot(x: AnyArray) -> AnyArray:
        """The caller may go on to change a NumPy array."""
        return jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x

    return map_arrays(snapshot, given.broadcast_to(batch))


def _require_same(name: str, own: object, other: object) -> None:
    if own != other:
        raise ValueError(f"kl_divergence needs the same {name} for both distributions, got {own} and {other}")
