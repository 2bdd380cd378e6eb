"""A caller's matrices, masks and unmatched weights become one checked `Problem`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._problem import arrays, sparse
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import COLS, MAX_COPIES, ROWS, Edges, Pattern, Problem, forbidden, nan_unless, safe_log
from jaxperm._problem.sparse import Listing
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.export import register_node
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike

LINES = {"row_mask": ROWS, "col_mask": COLS, "unmatched_rows": ROWS, "unmatched_cols": COLS, "col_counts": COLS}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arguments:
    """A caller's arrays, converted and checked. `problem` does the rest."""

    weights: AnyArray  # (..., n, m), or (..., e) with a pattern
    row_mask: AnyArray | None
    col_mask: AnyArray | None
    unmatched_rows: AnyArray | None
    unmatched_cols: AnyArray | None
    from_logits: bool = dataclasses.field(metadata={"static": True})
    pattern: Pattern | None = None
    listing: Listing | None = None
    fraction: AnyArray | None = None  # None for 1
    col_counts: AnyArray | None = None  # where one is 0, `col_mask` is False

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.weights.shape[-2 if self.pattern is None else -1 :]

    @property
    def shape(self) -> tuple[int, int]:
        return (self.weights.shape[-2], self.weights.shape[-1]) if self.pattern is None else self.pattern.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = {name: line.shape[:-1] for name in LINES if (line := getattr(self, name)) is not None}
        return arrays.broadcast_batches(weights=self.weights.shape[: -len(self.pair_shape)], **shapes)

    @property
    def has_dense_results(self) -> bool:
        return self.listing is None or self.listing.source == "SciPy"

    @property
    def absent(self) -> float:
        """What `weights` holds for a forbidden pair."""
        return forbidden(self.from_logits and not (self.listing is not None and self.listing.needs_log))

    @property
    def is_masked(self) -> bool:
        return self.row_mask is not None or self.col_mask is not None

    def masks(self) -> tuple[Array, Array]:
        """Which rows and columns take part, with the batch's shape."""
        rows, cols = (
            jnp.broadcast_to(True if mask is None else mask, (*self.batch_shape, size))
            for mask, size in zip((self.row_mask, self.col_mask), self.shape, strict=True)
        )
        return rows, cols

    def broadcast_to(self, batch: tuple[int, ...]) -> "Arguments":
        """With these leading axes on every array."""
        shapes = {name: (self.shape[side],) for name, side in LINES.items()}
        shapes |= {"weights": self.pair_shape, "pattern": self.pair_shape, "fraction": ()}  # type: ignore[dict-item]
        fields = {
            name: jax.tree.map(functools.partial(arrays.broadcast_to, shape=batch + shape), getattr(self, name))
            for name, shape in shapes.items()
        }
        return dataclasses.replace(self, **fields)

    def problem(self) -> Problem:
        """Padding becomes rows and columns that have no pair and stay unmatched at weight 1."""
        if has_explicit_mesh(self):  # the problem has new arrays, which must be split like the given ones
            ndim = len(self.batch_shape)
            return shard_alike(shard_alike(self.broadcast_to(self.batch_shape), ndim)._problem(), ndim)
        if self.pattern is None and self.fraction is None and self._is_plain_square:
            return Problem(
                Edges(self.weights if isinstance(self.weights, Array) else jax.device_put(self.weights)),
                self.from_logits,
            )
        return self._problem()

    @property
    def _is_plain_square(self) -> bool:
        return self.shape[0] == self.shape[1] > 0 and all(getattr(self, name) is None for name in LINES)

    @compiled
    def _problem(self) -> Problem:
        (n, m), batch = self.shape, self.batch_shape
        zero, one = (jnp.asarray(x, self.weights.dtype) for x in ((-jnp.inf, 0) if self.from_logits else (0, 1)))
        problem = self._unmasked()
        if self._is_plain_square:
            return problem

        (row_mask, col_mask), counts = self.masks(), None
        if self.col_counts is not None:
            is_valid = _are_counts(jnp.where(col_mask, self.col_counts, 0))  # traced ones could not be checked
            counts = jnp.where(col_mask & is_valid, self.col_counts, 1).astype(jnp.int32)
            poison = nan_unless(is_valid, zero.dtype)
        if self.unmatched_rows is not None or self.unmatched_cols is not None:
            rows, cols = (zero if line is None else line for line in (self.unmatched_rows, self.unmatched_cols))
        else:
            spare_rows = row_mask.sum(-1, keepdims=True) - (col_mask * (1 if counts is None else counts)).sum(
                -1, keepdims=True
            )
            rows, cols = jnp.where(spare_rows > 0, one, zero), jnp.where(spare_rows < 0, one, zero)
        pairs, rows, cols = problem.edges.pairs, jnp.where(row_mask, rows, one), jnp.where(col_mask, cols, one)
        if n == 0 or m == 0:
            rows, cols, counts = _grow(rows, one), _grow(cols, one), None if counts is None else _grow(counts, 1)
            if problem.pattern is None:
                pairs = jnp.full((*batch, n + 1, m + 1), zero)
            else:
                problem = dataclasses.replace(
                    problem, pattern=dataclasses.replace(problem.pattern, shape=(n + 1, m + 1))
                )
        elif self.is_masked:
            pairs = jnp.where(problem.broadcast(row_mask, ROWS) & problem.broadcast(col_mask, COLS), pairs, zero)
        if counts is not None:
            rows += poison
        return dataclasses.replace(problem, edges=Edges(pairs, rows, cols), counts=counts)

    def _unmasked(self) -> Problem:
        batch, fraction, pattern = self.batch_shape, self.fraction, self.pattern
        pairs = jnp.broadcast_to(self.weights, (*batch, *self.pair_shape))
        if pattern is not None and self.listing is not None:
            pattern = jax.tree.map(lambda index: jnp.broadcast_to(index, pairs.shape), pattern)
            if not pairs.shape[-1]:
                pairs, pattern = _grow(pairs, self.absent), jax.tree.map(lambda x: _grow(x, -1), pattern)
            pairs, pattern = sparse.clean(pairs, pattern, self.listing, self.absent)
            pairs = safe_log(pairs) if self.listing.needs_log else pairs
        if fraction is not None:
            fraction = fraction + jnp.zeros_like(pairs).sum(range(len(batch), pairs.ndim))  # sharded as the batch is
            is_valid = jnp.logical_and(fraction >= 0, fraction <= 1)  # a traced one could not be checked
            fraction = jnp.where(is_valid, fraction, 1)
            pairs += nan_unless(is_valid, pairs.dtype).reshape(*batch, *(1 for _ in self.pair_shape))
        return Problem(Edges(pairs), self.from_logits, pattern, fraction)

    @compiled
    def square_problem(self) -> Problem:
        """A dense problem without slack, where each padded row is forced on a padded column. See `require_square`."""
        problem = self.problem().dense()
        if not problem.edges.has_slack:
            return problem
        one = 0 if self.from_logits else 1
        row_rank, col_rank = (jnp.where(line == one, jnp.cumsum(line == one, -1), 0) for line in problem.edges[1:])
        forced = (row_rank[..., :, None] == col_rank[..., None, :]) & (row_rank[..., :, None] > 0)
        is_square = (row_rank.max(-1) == col_rank.max(-1))[..., None, None]
        pairs = jnp.where(forced, one, problem.edges.pairs) + nan_unless(is_square, self.weights.dtype)
        return Problem(Edges(pairs), self.from_logits)

    def require_square(self, caller: str) -> None:
        """Raise unless each submatrix is square and can be dense. Traced masks cannot be checked, and give NaN."""
        self.require_dense(caller)
        advice = f"{caller} needs square matrices; log_permanent, log_permanent_exact and estimate take any shape"
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"got matrices of shape {self.shape}: {advice}")
        if arrays.is_readable(self.row_mask, self.col_mask):
            rows, cols = (
                self.shape[0] if x is None else np.sum(np.asarray(x), -1) for x in (self.row_mask, self.col_mask)
            )
            if np.any(rows != cols):
                raise ValueError(f"row_mask and col_mask keep unequal numbers of rows and columns: {advice}")

    def require_dense(self, caller: str, advice: str = "solve, log_permanent and estimate stay sparse") -> None:
        """Raise if the matrix is sparse, and too large to be made dense."""
        if self.pattern is not None and self.shape[0] * self.shape[1] > sparse.MAX_DENSE_ENTRIES:
            raise ValueError(
                f"{caller} needs a dense array, and {self.shape[0]:,} × {self.shape[1]:,} is beyond its limit of "
                f"{sparse.MAX_DENSE_ENTRIES:,} entries: {advice}"
            )

    def require_room_for_results(self, caller: str) -> None:
        if self.has_dense_results:
            self.require_dense(
                f"{caller} of a SciPy matrix", "pass jaxperm.Sparse.from_scipy(matrix) for sparse results"
            )

    def publish_beliefs(self, problem: Problem, beliefs: Edges) -> Array:
        return self.publish(problem, problem.all_copies(Edges(beliefs.pairs)).pairs)

    def publish(self, problem: Problem, pairs: Array, fill: float = 0.0) -> Array:
        """An array over the problem's pairs, as the caller gave them. `fill` is for pairs that SciPy did not store."""
        shape = self.shape if self.has_dense_results else self.pair_shape
        if problem.pattern is not None and self.has_dense_results:
            pairs = problem.scatter(pairs, fill)
        return pairs if pairs.shape[-len(shape) :] == shape else pairs[(..., *map(slice, shape))]


register_node("jaxperm.Arguments", Arguments, tuple)


def _are_counts(counts: Array) -> Array:
    real = counts.astype(jnp.float32)
    return ((real >= 0) & (counts % 1 == 0)).all(-1, keepdims=True) & (real.sum(-1, keepdims=True) <= MAX_COPIES)


def _grow(array: Array, value: Any) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)], constant_values=value)
