"""A caller's matrices, masks and unmatched weights become one checked `Problem`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._problem import arrays, sparse_input
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import (
    COLS,
    MAX_COPIES,
    ROWS,
    Edges,
    Pattern,
    Problem,
    forbidden,
    nan_unless,
    per_matrix,
    safe_log,
    with_finite_gradient,
)
from jaxperm._problem.sparse import MAX_DENSE_ENTRIES, Listing
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.export import register_dataclass
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike
from jaxperm._runtime.trees import Tree, map_arrays

# The fields of `Arguments` that have a value for each row or for each column.
SIDE_OF_FIELD = {"row_mask": ROWS, "col_mask": COLS, "unmatched_rows": ROWS, "unmatched_cols": COLS, "col_counts": COLS}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arguments:
    """A caller's arrays, converted and checked. `problem` does the rest."""

    weights: AnyArray  # (..., n, m), or (..., e) with a pattern
    row_mask: AnyArray | None  # (..., n)
    col_mask: AnyArray | None  # (..., m)
    unmatched_rows: AnyArray | None  # it broadcasts to (..., n)
    unmatched_cols: AnyArray | None  # it broadcasts to (..., m)
    from_logits: bool = dataclasses.field(metadata={"static": True})
    pattern: Pattern | None = None  # None for dense matrices
    listing: Listing | None = None  # likewise
    fraction: AnyArray | None = None  # it broadcasts to the batch; None for 1
    col_counts: AnyArray | None = None  # (..., m); where one is 0, `col_mask` is False

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "pattern": self.pattern and vars(self.pattern),
            "listing": self.listing and vars(self.listing),
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Arguments":
        if fields["pattern"] is not None:
            fields = fields | {"pattern": Pattern(**fields["pattern"]), "listing": Listing(**fields["listing"])}
        return cls(**fields)

    @property
    def pair_shape(self) -> tuple[int, ...]:
        """`(n, m)` or `(e,)`."""
        return self.weights.shape[-2 if self.pattern is None else -1 :]

    @property
    def shape(self) -> tuple[int, int]:
        return (self.weights.shape[-2], self.weights.shape[-1]) if self.pattern is None else self.pattern.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = {name: line.shape[:-1] for name, line in self._line_arrays().items()}
        return arrays.broadcast_batches(weights=self.weights.shape[: -len(self.pair_shape)], **shapes)

    @property
    def has_dense_results(self) -> bool:
        return self.listing is None or self.listing.source == "SciPy"

    @property
    def result_shape(self) -> tuple[int, ...]:
        """Of one matrix's marginals, as the caller gets them."""
        return self.shape if self.has_dense_results else self.pair_shape

    @property
    def absent(self) -> float:
        """What `weights` holds for a forbidden pair."""
        needs_log = self.listing is not None and self.listing.needs_log
        return forbidden(self.from_logits and not needs_log)

    @property
    def is_masked(self) -> bool:
        return self.row_mask is not None or self.col_mask is not None

    @property
    def optional_sides(self) -> tuple[int, ...]:
        """The sides that have weights for staying unmatched. If neither has, the larger side may stay unmatched."""
        weights = {ROWS: self.unmatched_rows, COLS: self.unmatched_cols}
        return tuple(side for side, weight in weights.items() if weight is not None)

    @property
    def is_plain_square(self) -> bool:
        return self.shape[ROWS] == self.shape[COLS] > 0 and not self._line_arrays()

    def _line_arrays(self) -> dict[str, AnyArray]:
        """Those of the fields in `SIDE_OF_FIELD` that were given."""
        return {name: getattr(self, name) for name in SIDE_OF_FIELD if getattr(self, name) is not None}

    def masks(self) -> tuple[Array, Array]:
        """Which rows and columns take part, with the batch's shape."""
        n, m = self.shape
        batch = self.batch_shape
        rows = jnp.broadcast_to(True if self.row_mask is None else self.row_mask, (*batch, n))
        cols = jnp.broadcast_to(True if self.col_mask is None else self.col_mask, (*batch, m))
        return rows, cols

    def pair_masks(self) -> list[np.ndarray]:
        """Which pairs take part, as arrays that broadcast against the weights. For concrete masks and indices."""
        masks = {ROWS: self.row_mask, COLS: self.col_mask}
        given = {side: np.asarray(mask) for side, mask in masks.items() if mask is not None and self.shape[side]}
        if self.pattern is None:
            return [np.expand_dims(mask, -1 - side) for side, mask in given.items()]

        batch = self.batch_shape
        pattern = map_arrays(lambda index: np.broadcast_to(np.asarray(index), (*batch, *self.pair_shape)), self.pattern)
        by_pair = [np.asarray(sparse_input.in_range(pattern))]
        for side, mask in given.items():
            index = np.clip(pattern.index(side), 0, self.shape[side] - 1)
            by_pair.append(np.take_along_axis(np.broadcast_to(mask, (*batch, self.shape[side])), index, -1))
        return by_pair

    def broadcast_to(self, batch: tuple[int, ...]) -> "Arguments":
        """With these leading axes on every array."""

        def broadcast(tree: Tree, *shape: int) -> Tree:
            return map_arrays(lambda array: arrays.broadcast_to(array, (*batch, *shape)), tree)

        n, m = self.shape
        return dataclasses.replace(
            self,
            weights=broadcast(self.weights, *self.pair_shape),
            row_mask=broadcast(self.row_mask, n),
            col_mask=broadcast(self.col_mask, m),
            unmatched_rows=broadcast(self.unmatched_rows, n),
            unmatched_cols=broadcast(self.unmatched_cols, m),
            pattern=broadcast(self.pattern, *self.pair_shape),
            fraction=broadcast(self.fraction),
            col_counts=broadcast(self.col_counts, m),
        )

    def problem(self) -> Problem:
        """Padding becomes rows and columns that have no pair and stay unmatched at weight 1."""
        problem = self._sharded_problem()
        if self.from_logits or not arrays.is_traced(problem.edges):
            return problem
        return problem.with_edges(with_finite_gradient(problem.edges))

    def _sharded_problem(self) -> Problem:
        if has_explicit_mesh(self):  # the problem has new arrays, which must be split like the given ones
            ndim = len(self.batch_shape)
            sharded = shard_alike(self.broadcast_to(self.batch_shape), ndim)
            return shard_alike(sharded._problem(), ndim)
        if self.pattern is None and self.fraction is None and self.is_plain_square:
            pairs = self.weights if isinstance(self.weights, Array) else jax.device_put(self.weights)
            return Problem(Edges(pairs), self.from_logits)
        return self._problem()

    @compiled
    def _problem(self) -> Problem:
        problem = self._unmasked()
        if self.is_plain_square:
            return problem

        zero, one = self._zero_and_one()
        row_mask, col_mask = self.masks()
        counts = None
        if self.col_counts is not None:
            are_counts_valid = _are_counts(jnp.where(col_mask, self.col_counts, 0))  # traced ones could not be checked
            counts = jnp.where(col_mask & are_counts_valid, self.col_counts, 1).astype(jnp.int32)

        spare_rows = row_mask.sum(-1) - (col_mask * (1 if counts is None else counts)).sum(-1)
        n, m = self.shape
        shape_tells = counts is None and (self.row_mask if n > m else self.col_mask) is None
        is_tall = None if shape_tells else spare_rows > 0
        rows, cols = self._unmatched_weights(spare_rows[..., None])
        edges = Edges(problem.edges.pairs, jnp.where(row_mask, rows, one), jnp.where(col_mask, cols, one))
        problem = dataclasses.replace(problem, edges=edges, counts=counts, is_tall=is_tall)
        if 0 in self.shape:
            problem = _with_padded_row_and_column(problem, zero, one)
        elif self.is_masked:
            is_kept = problem.broadcast(row_mask, ROWS) & problem.broadcast(col_mask, COLS)
            problem = problem.with_edges(edges._replace(pairs=jnp.where(is_kept, edges.pairs, zero)))

        if counts is None:
            return problem
        rows = problem.edges.rows + nan_unless(are_counts_valid, zero.dtype)
        return problem.with_edges(problem.edges._replace(unmatched_rows=rows))

    def _zero_and_one(self) -> tuple[Array, Array]:
        """The entries that stand for the weights 0 and 1."""
        zero, one = (-jnp.inf, 0) if self.from_logits else (0, 1)
        return jnp.asarray(zero, self.weights.dtype), jnp.asarray(one, self.weights.dtype)

    def _unmatched_weights(self, spare_rows: Array) -> tuple[AnyArray, AnyArray]:
        """Of the rows and of the columns. If the caller gave neither, the larger side may stay unmatched for free."""
        zero, one = self._zero_and_one()
        if self.unmatched_rows is not None or self.unmatched_cols is not None:
            rows = zero if self.unmatched_rows is None else self.unmatched_rows
            cols = zero if self.unmatched_cols is None else self.unmatched_cols
            return rows, cols
        return jnp.where(spare_rows > 0, one, zero), jnp.where(spare_rows < 0, one, zero)

    def _unmasked(self) -> Problem:
        """The pairs and the fraction alone, with the batch's shape."""
        batch = self.batch_shape
        pairs = jnp.broadcast_to(self.weights, (*batch, *self.pair_shape))

        pattern = self.pattern
        if pattern is not None and self.listing is not None:
            pattern = map_arrays(lambda index: jnp.broadcast_to(index, pairs.shape), pattern)
            if pairs.shape[-1] == 0:
                pairs = _append(pairs, self.absent)
                pattern = map_arrays(lambda index: _append(index, -1), pattern)
            pairs, pattern = sparse_input.clean(pairs, pattern, self.listing, self.absent)
            if self.listing.needs_log:
                pairs = safe_log(pairs)

        if self.fraction is None:
            return Problem(Edges(pairs), self.from_logits, pattern)
        zeros = jnp.zeros_like(pairs).sum(range(len(batch), pairs.ndim))  # sharded as the batch is
        fraction = self.fraction + zeros
        is_valid = jnp.logical_and(fraction >= 0, fraction <= 1)  # a traced one could not be checked
        pairs += per_matrix(nan_unless(is_valid, pairs.dtype), pairs)
        return Problem(Edges(pairs), self.from_logits, pattern, jnp.where(is_valid, fraction, 1))

    @compiled
    def square_problem(self) -> Problem:
        """A dense problem without slack, where each padded row is forced on a padded column. See `require_square`."""
        problem = self.problem().dense()
        if not problem.edges.has_slack:
            return problem
        one = 0 if self.from_logits else 1

        def rank_in_padding(mask: Array) -> Array:
            """1, 2, 3 and so on for the padded lines, and 0 for the others. An empty matrix has one such line."""
            is_padding = ~mask if mask.shape[-1] else _append(mask, True)
            return jnp.where(is_padding, jnp.cumsum(is_padding, -1), 0)

        row_rank, col_rank = map(rank_in_padding, self.masks())
        is_forced = (row_rank[..., :, None] == col_rank[..., None, :]) & (row_rank[..., :, None] > 0)
        is_square = (row_rank.max(-1) == col_rank.max(-1))[..., None, None]
        pairs = jnp.where(is_forced, one, problem.edges.pairs) + nan_unless(is_square, self.weights.dtype)
        return Problem(Edges(pairs), self.from_logits)

    def require_square(self, caller: str) -> None:
        """Raise unless each submatrix is square and can be dense. Traced masks cannot be checked, and give NaN."""
        self.require_dense(caller)
        advice = f"{caller} needs square matrices; log_permanent, log_permanent_sampled and estimate take any shape"
        n, m = self.shape
        if n != m:
            raise ValueError(f"got matrices of shape {self.shape}: {advice}")
        if arrays.is_readable(self.row_mask, self.col_mask):
            kept_rows = n if self.row_mask is None else np.sum(np.asarray(self.row_mask), -1)
            kept_cols = m if self.col_mask is None else np.sum(np.asarray(self.col_mask), -1)
            if np.any(kept_rows != kept_cols):
                raise ValueError(f"row_mask and col_mask keep unequal numbers of rows and columns: {advice}")

    def require_dense(self, caller: str, advice: str = "solve, log_permanent and estimate stay sparse") -> None:
        """Raise if the matrix is sparse, and too large to be made dense."""
        n, m = self.shape
        if self.pattern is not None and n * m > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"{caller} needs a dense array, and {n:,} × {m:,} is beyond its limit of "
                f"{MAX_DENSE_ENTRIES:,} entries: {advice}"
            )

    def require_room_for_results(self, caller: str) -> None:
        if self.has_dense_results:
            self.require_dense(
                f"{caller} of a SciPy matrix", "pass jaxperm.Sparse.from_scipy(matrix) for sparse results"
            )

    def publish_beliefs(self, problem: Problem, beliefs: Edges) -> Array:
        """`publish` for the beliefs of one copy of each column, which are summed over the copies."""
        return self.publish(problem, problem.all_copies(Edges(beliefs.pairs)).pairs)

    def publish(self, problem: Problem, pairs: Array, fill: float = 0.0) -> Array:
        """An array over the problem's pairs, as the caller gave them. `fill` is for pairs that SciPy did not store."""
        if problem.pattern is not None and self.has_dense_results:
            pairs = problem.scatter(pairs, fill)
        shape = self.result_shape
        if pairs.shape[-len(shape) :] == shape:
            return pairs
        return pairs[(..., *(slice(size) for size in shape))]  # without what was added to an empty matrix


register_dataclass("jaxperm.Arguments", Arguments)


def _are_counts(counts: Array) -> Array:
    """`(..., 1)`: whether a matrix's counts are whole, not negative, and within the limit."""
    real = counts.astype(jnp.float32)
    are_whole = ((real >= 0) & (counts % 1 == 0)).all(-1, keepdims=True)
    return are_whole & (real.sum(-1, keepdims=True) <= MAX_COPIES)


def _with_padded_row_and_column(problem: Problem, zero: Array, one: Array) -> Problem:
    """For a matrix without rows or without columns, since the solvers need at least one of each."""
    n, m = problem.shape
    pairs = problem.edges.pairs
    pattern = problem.pattern
    if pattern is None:
        pairs = jnp.full((*problem.batch_shape, n + 1, m + 1), zero)
    else:
        pattern = dataclasses.replace(pattern, shape=(n + 1, m + 1))
    edges = Edges(pairs, _append(problem.edges.rows, one), _append(problem.edges.cols, one))
    counts = None if problem.counts is None else _append(problem.counts, 1)
    return dataclasses.replace(problem, edges=edges, pattern=pattern, counts=counts)


def _append(array: Array, value: Array | float) -> Array:
    """With one more entry along the last axis."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)], constant_values=value)
