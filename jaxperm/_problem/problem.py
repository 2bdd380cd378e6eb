"""What every solver takes: a stack of weighted bipartite graphs, with the batch's axes first.

A matching's weight is the product of the weights of its pairs, of its unmatched rows and of its unmatched columns. The
permanent is the sum of that over all matchings. A logit is the logarithm of a weight.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import clip_gradient
from jaxperm._runtime.export import register_dataclass
from jaxperm._runtime.sharding import mapped_like
from jaxperm._runtime.trees import Tree, map_arrays

ROWS, COLS = 0, 1
SIDES = (ROWS, COLS)
MAX_COPIES = 2**30  # of all columns together, so that sums of counts fit int32


Value = TypeVar("Value")


def present(value: Value | None) -> Value:
    """An optional field, where the caller knows it to be filled."""
    assert value is not None
    return value


class Edges(NamedTuple):
    """One number for each way to place a row or a column: in a pair, or left unmatched.

    The last two fields are both None where the matching must be perfect, which spares the main path their cost.
    """

    pairs: Array  # (..., n, m), or (..., e) for listed pairs
    unmatched_rows: Array | None = None  # (..., n)
    unmatched_cols: Array | None = None  # (..., m)

    @property
    def has_slack(self) -> bool:
        """Whether a row or column may stay unmatched."""
        return self.unmatched_rows is not None

    @property
    def rows(self) -> Array:
        """`unmatched_rows`, for edges that have slack."""
        return present(self.unmatched_rows)

    @property
    def cols(self) -> Array:
        """`unmatched_cols`, for edges that have slack."""
        return present(self.unmatched_cols)

    def unmatched(self, side: int) -> Array | None:
        return self.unmatched_cols if side == COLS else self.unmatched_rows

    def filled(self, value: float) -> "Edges":
        """Dense edges, with `value` in place of absent `rows` and `cols`."""
        if self.has_slack:
            return self
        rows = jnp.full_like(self.pairs[..., 0], value)
        cols = jnp.full_like(self.pairs[..., 0, :], value)
        return Edges(self.pairs, rows, cols)

    def transposed(self) -> "Edges":
        """For one matrix, or a dense tile with the batch last."""
        pairs = self.pairs if self.pairs.ndim == 1 else jnp.swapaxes(self.pairs, 0, 1)
        return Edges(pairs, self.unmatched_cols, self.unmatched_rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pattern:
    """The row and column of each entry of sparse matrices, in coordinate format."""

    # NumPy's arrays on the host, and JAX's in a program. A union of the two would need narrowing at every use.
    rows: Any  # (..., e)
    cols: Any  # (..., e)
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})  # (n, m)

    def index(self, side: int) -> Array:
        index: Array = self.cols if side == COLS else self.rows
        return index

    def broadcast(self, line: Array, side: int) -> Array:
        """A value for each row or column, at each entry."""
        index = self.index(side)
        return jnp.take_along_axis(mapped_like(line, index, index.ndim - 1), index, -1, mode="clip")


register_dataclass("jaxperm.Pattern", Pattern)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A stack of matching problems with at least one row, column and entry. All arrays share the batch's shape."""

    edges: Edges
    from_logits: bool = dataclasses.field(metadata={"static": True})
    pattern: Pattern | None = None  # None for dense matrices. Its indices are in range, and only padding repeats.
    fraction: Array | None = None  # (...,); None for 1
    counts: Array | None = None  # (..., m) of each column's copies, at least 1; None for one each
    is_tall: Array | None = None  # (...,) whether more rows than copies take part; None where the shape tells

    @property
    def pair_shape(self) -> tuple[int, ...]:
        """`(n, m)` or `(e,)`."""
        return self.edges.pairs.shape[-2 if self.pattern is None else -1 :]

    @property
    def footprint(self) -> tuple[int, ...]:
        """The shape by which tiles are sized. An edge list counts its lines too, since they can outnumber its pairs."""
        return self.pair_shape if self.pattern is None else (sum(self.pair_shape + self.shape),)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.edges.pairs.shape[: -len(self.pair_shape)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pair_shape if self.pattern is None else self.pattern.shape

    def with_edges(self, edges: Edges) -> "Problem":
        return dataclasses.replace(self, edges=edges)

    def with_values(self, values: Edges) -> "Problem":
        """With these values as its edges, which keep the derivatives of its own."""
        finite = map_arrays(finite_or_zero, self.edges)
        return self.with_edges(map_arrays(lambda x, own: x + (own - lax.stop_gradient(own)), values, finite))

    def in_logits(self) -> "Problem":
        """The same problem, differentiably. A bad weight becomes a bad logit."""
        if self.from_logits:
            return self
        return dataclasses.replace(self, edges=_logs(self.edges), from_logits=True)

    def admissible(self, entries: Array) -> Array:
        """Which entries are neither NaN, +inf nor a negative weight."""
        is_finite = entries < jnp.inf
        return is_finite if self.from_logits else is_finite & ((entries > 0) | is_zero(entries))

    def marked_logits(self) -> Edges:
        """The logarithms of the edges, with +inf for an entry that is not admissible."""

        def logits(entries: Array) -> Array:
            logs = entries if self.from_logits else safe_log(entries)
            return jnp.where(self.admissible(entries), logs, jnp.inf)

        return map_arrays(logits, self.edges)

    def largest(self, terms: object) -> Array:
        """For each matrix, the maximum of a tree of arrays."""
        maxima: list[Array] = [x.max(range(len(self.batch_shape), x.ndim)) for x in jax.tree.leaves(terms)]
        return functools.reduce(jnp.maximum, maxima)

    def total(self, terms: object) -> Array:
        """For each matrix, the sum of a tree of arrays."""
        ndim = len(self.batch_shape)
        sums: list[Array] = [x.sum(tuple(range(ndim, x.ndim))) for x in jax.tree.leaves(terms)]
        return functools.reduce(operator.add, sums)

    @compiled
    def dot(self, first: Edges, second: Edges) -> Array:
        """Each matrix's inner product, over every copy of a column."""
        return self.total(map_arrays(jnp.multiply, self.all_copies(first), second))

    def all_copies(self, edges: Edges) -> Edges:
        """Values for one copy of each column, summed over the copies."""
        if self.counts is None:
            return edges
        counts = self.counts.astype(edges.pairs.dtype)
        pairs = edges.pairs * self.broadcast(counts, COLS)
        if not edges.has_slack:
            return Edges(pairs)
        return Edges(pairs, edges.rows, edges.cols * counts)

    def broadcast(self, line: Array, side: int) -> Array:
        """A value for each row or column, shaped to broadcast against the pairs."""
        return jnp.expand_dims(line, -1 - side) if self.pattern is None else self.pattern.broadcast(line, side)

    def line_sums(self, terms: Array, side: int) -> Array:
        if self.pattern is None:
            return terms.sum(-1 - side)

        def add(terms: Array, index: Array) -> Array:
            return jnp.zeros_like(terms, shape=self.shape[side]).at[index].add(terms, mode="drop")

        index, ndim = self.pattern.index(side), len(self.batch_shape)
        return mapped_like(over_items(add, ndim)(terms, index), index, ndim)

    @functools.partial(compiled, static_argnames="fill")
    def scatter(self, entries: Array, fill: float) -> Array:
        """Dense matrices from a value for each listed pair. Entries equal to `fill` may stand anywhere."""
        if self.pattern is None:
            return entries

        def place(entries: Array, rows: Array, cols: Array) -> Array:
            blank = jnp.full_like(entries, fill, shape=self.shape)
            if fill == 0:  # adding keeps the derivative in a weight of 0
                return blank.at[rows, cols].add(entries, mode="drop")
            at_entries = jnp.zeros_like(blank).at[rows, cols]
            is_listed = at_entries.add((entries != fill).astype(entries.dtype), mode="drop") > 0
            listed = at_entries.add(jnp.where(entries == fill, 0, entries), mode="drop")
            return jnp.where(is_listed, listed, blank)

        return over_items(place, len(self.batch_shape))(entries, self.pattern.rows, self.pattern.cols)

    def gather(self, dense: Array, fill: float) -> Array:
        """The inverse of `scatter`: a forbidden entry, which may be padding, gets `fill`."""
        if self.pattern is None:
            return dense
        n, m = self.shape
        flat = dense.reshape(*self.batch_shape, n * m)
        entries = jnp.take_along_axis(flat, self.pattern.rows * m + self.pattern.cols, -1, mode="clip")
        return jnp.where(self.edges.pairs == forbidden(self.from_logits), fill, entries)

    def transposed(self) -> "Problem":
        """For one matrix without counts."""
        pattern = self.pattern and Pattern(self.pattern.cols, self.pattern.rows, self.pattern.shape[::-1])
        return Problem(self.edges.transposed(), self.from_logits, pattern, self.fraction)

    def dense(self) -> "Problem":
        if self.pattern is None:
            return self
        pairs = self.scatter(self.edges.pairs, forbidden(self.from_logits))
        return dataclasses.replace(self, edges=self.edges._replace(pairs=pairs), pattern=None)


def forbidden(from_logits: bool) -> float:
    """The entry of a pair that cannot be matched."""
    return -jnp.inf if from_logits else 0.0


def per_matrix(values: Array, like: Array) -> Array:
    """A value for each matrix, shaped to broadcast against an array with the same leading axes."""
    return jnp.expand_dims(values, range(values.ndim, like.ndim))


@compiled
def _logs(edges: Edges) -> Edges:
    return map_arrays(safe_log, edges)


def is_zero(weights: Array) -> Array:
    """Subnormal weights count as 0 on every device. A CPU reads them so, but a GPU does not."""
    return jnp.abs(weights) < jnp.finfo(weights.dtype).tiny


def safe_log(weights: Array) -> Array:
    """The logarithm, with derivative 0 and not NaN at a weight of 0."""
    is_forbidden = is_zero(weights)
    return jnp.where(is_forbidden, -jnp.inf, jnp.log(jnp.where(is_forbidden, 1, weights)))


@compiled
def with_finite_gradient(weights: Edges) -> Edges:
    """The same weights. The gradient in a tiny one can overflow, and would then be NaN in the caller's softmax.

    It is held within the dtype's range. At a weight of 0 it is held lower, which leaves room for the caller's factors.
    """

    def limited(x: Array) -> Array:
        fixed = lax.stop_gradient(x)
        return clip_gradient(x, jnp.where(is_zero(fixed), 2.0**-20, jnp.ones_like(fixed)) * jnp.finfo(x.dtype).max)

    return map_arrays(limited, weights)


def log_or_zero(x: Array) -> Array:
    """The logarithm in `x log x`, which keeps that and its derivatives finite at 0."""
    return jnp.log(jnp.where(x < jnp.finfo(x.dtype).tiny ** 0.5, 1, x))  # the root keeps 1/x² in range


def nan_unless(valid: Array, dtype: DTypeLike) -> Array:
    """0 where `valid`, else NaN. A constant NaN would trip `jax_debug_nans` on valid input."""
    return 0 / valid.astype(dtype)


def if_exists(value: Array, results: Tree, otherwise: float = 0.0) -> Tree:
    """`otherwise` for a matrix without a matching, whose `(...,)` value is -inf; and NaN for an invalid one."""
    exists, failure = jnp.isfinite(value), nan_unless(~jnp.isnan(value), value.dtype) + otherwise
    return map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, per_matrix(failure, x)), results)


def exceeds(problem: Problem, limit: Array) -> Array:
    """Which matrices have a finite logit beyond ±`limit`, which is one number or one for each."""
    return problem.total(map_arrays(lambda x: (jnp.abs(x) > per_matrix(limit, x)) & (x > -jnp.inf), problem.edges)) > 0
