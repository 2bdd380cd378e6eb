"""Sums and maxima over the rows and columns of a tile, which is all that the solvers know of how a matrix is stored.

A line is a row or a column, and its side is `ROWS` or `COLS`. In a tile the batch comes last, and a single matrix has
no such axis. So an array over pairs is `(n, m, batch)` or `(e, batch)`, and one over lines is `(n, batch)` or `(m,
batch)`. A column with a count is stored once, and a sum along a row takes it that many times.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import add_up, finite_or_zero, matmul, subtract_compensated
from jaxperm._problem.problem import COLS, ROWS, Edges, Pattern, Problem
from jaxperm._runtime.platforms import MAX_SIDE_BY_SIDE, Platform, by_platform
from jaxperm._runtime.reductions import reduce_as_complex, reduce_together

Operands = TypeVarTuple("Operands")

# A term above this share of its line is dominant. Its complement is then taken as the sum of the other shares, since
# 1 − share would cancel. The threshold is well above one half, so that tied shares never both count.
DOMINANT = 0.75
_SET_APART = 0.7  # lower, so that rounding never leaves a dominant term among the others
# A matrix larger than the cache is summed in strips. That makes one uniform 2,000 × 2,000 1.5 times as fast, by sparing
# the page faults of a copy.
_CACHED_ENTRIES = 2**19
_STRIPS = 10
_STORED_ENTRIES = 2**24  # beyond this every sum goes in strips, since stored terms would break the memory limit
# Added one by one, the terms of a longer line would lose more than the tolerance to rounding. They go in blocks.
_LONGEST_PLAIN_SUM = 2**14
_BLOCK = 2**9
_MAX_FLAT_ENTRIES = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Layout(abc.ABC):
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # (n, m)
    counts: Array | None = None  # (m, batch) of each column's copies; None for one each

    @abc.abstractmethod
    def sum_once(self, terms: Array, side: int) -> Array:
        """Each line's sum, as if no column had copies."""

    @abc.abstractmethod
    def max(self, terms: Array, side: int) -> Array:
        """Each line's largest term; the lowest number of the dtype for a line without pairs."""

    @abc.abstractmethod
    def broadcast(self, line: Array, side: int) -> Array:
        """A value for each line, shaped to broadcast against the pairs."""

    @abc.abstractmethod
    def index(self, like: Array, side: int) -> Array:
        """The row or column of each pair."""

    def batch_shape(self, pairs: Array) -> tuple[int, ...]:
        """`(batch,)`, or `()` for a single matrix."""
        return pairs.shape[1:]

    def largest(self, terms: Array) -> Array:
        """`(batch,)` over all pairs of each matrix."""
        return terms.max(0)

    def total(self, terms: Array) -> Array:
        """`(batch,)` the sum over all pairs of each matrix."""
        return add_up(self.all_copies(terms))

    def all_copies(self, pairs: Array) -> Array:
        """Values for one copy of each column, times its count."""
        return pairs if self.counts is None else pairs * self.broadcast(self.counts.astype(pairs.dtype), COLS)

    def all_lines(self, line: Array, side: int) -> Array:
        """`all_copies` for an array over lines."""
        return line if self.counts is None or side == ROWS else line * self.counts.astype(line.dtype)

    def sum(self, terms: Array, side: int) -> Array:
        """Each row's sum over all copies, or each column's sum for one copy."""
        return self.sum_once(self.all_copies(terms) if side == ROWS else terms, side)

    def matvec(self, terms: Array, factors: Array, side: int) -> Array:
        """Each line's sum of its terms times a factor for the line at their other end."""
        return self.sum(terms * self.broadcast(factors, 1 - side), side)

    def sum_fused(
        self, terms: Array, side: int, make_terms: Callable[[*Operands], Array], operands: tuple[*Operands]
    ) -> Array:
        """`sum(terms, side)`, by a layout that may rather compute the terms anew than store them.

        `make_terms(*operands)` must give `terms` pair by pair, from a layout that is among its operands.
        """
        return self.sum(terms, side)

    def sum_and_rest(self, terms: Array, side: int) -> tuple[Array, Array]:
        """Each line's sum of non-negative terms; and where one is dominant, the sum of the others."""

        def others(layout: Layout, terms: Array, total: Array) -> Array:
            return jnp.where(terms > layout.broadcast(_SET_APART * total, side), 0, terms)

        total = self.sum(terms, side)
        return total, self.sum_fused(others(self, terms, total), side, others, (self, terms, total))

    def two_largest(self, terms: Array, side: int) -> tuple[Array, Array]:
        """Each line's largest term and its runner-up. They are equal in a tie, as between the copies of a column."""
        first = self.max(terms, side)
        is_first = terms == self.broadcast(first, side)
        second = self.max(jnp.where(is_first, -jnp.inf, terms), side)
        return first, jnp.where(self.sum(is_first.astype(terms.dtype), side) > 1, first, second)

    def sum_log_complements(self, chances: Array) -> Array:
        """Σ_i log(1 − chances) for each column. It is accurate while no chance is near 1."""
        return self.sum(jnp.log1p(-jnp.minimum(chances, 1 - jnp.finfo(chances.dtype).eps)), COLS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Layout):
    """A row's terms lie along axis 1 and a column's along axis 0, so a side's sums run over axis `1 - side`."""

    def sum_once(self, terms: Array, side: int) -> Array:
        axis = 1 - side
        if terms.shape[axis] > _LONGEST_PLAIN_SUM:
            terms = _block_sums(terms, axis)
        if terms.ndim > 2 and side == COLS:
            return terms.sum(0)
        if terms.ndim == 2 and terms.size > _STORED_ENTRIES:
            strip = functools.partial(lax.slice_in_dim, terms, axis=axis)
            terms = _combine_strips(jnp.add, strip, terms.shape[axis], axis, _STRIPS)
        return add_up(terms, axis)

    def sum(self, terms: Array, side: int) -> Array:
        """The rows of one matrix take the counts in a product, which spares a pass over the terms."""
        is_one_product = terms.ndim == 2 and terms.shape[1] <= _LONGEST_PLAIN_SUM and terms.size <= _STORED_ENTRIES
        if self.counts is None or side == COLS or not is_one_product or not jnp.issubdtype(terms.dtype, jnp.floating):
            return super().sum(terms, side)
        return self.matvec(terms, jnp.ones_like(terms[0]), ROWS)

    def sum_fused(
        self, terms: Array, side: int, make_terms: Callable[[*Operands], Array], operands: tuple[*Operands]
    ) -> Array:
        """One large matrix adds up the terms of several strips as it makes them, and never stores them all."""
        if terms.ndim > 2 or self.counts is not None or terms.size <= _CACHED_ENTRIES:
            return self.sum(terms, side)
        axis = 1 - side

        def terms_of_strip(start: int, stop: int) -> Array:
            strip = _Strip(self.shape, axis=axis, start=start, stop=stop)
            return make_terms(*jax.tree.map(strip.cut, operands, is_leaf=lambda x: isinstance(x, Layout)))

        return self.sum_once(_combine_strips(jnp.add, terms_of_strip, self.shape[axis], axis, _STRIPS), side)

    def max(self, terms: Array, side: int) -> Array:
        return terms.max(1 - side)

    def broadcast(self, line: Array, side: int) -> Array:
        return lax.expand_dims(line, (1 - side,))

    def index(self, like: Array, side: int) -> Array:
        return lax.broadcasted_iota(jnp.int32, like.shape, side)

    def batch_shape(self, pairs: Array) -> tuple[int, ...]:
        return pairs.shape[2:]

    def largest(self, terms: Array) -> Array:
        return terms.max((0, 1))

    def total(self, terms: Array) -> Array:
        return self.sum(terms, ROWS).sum(0)

    def matvec(self, terms: Array, factors: Array, side: int) -> Array:
        factors = self.all_lines(factors, 1 - side)
        if terms.ndim > 2:
            return add_up(terms * self.broadcast(factors, 1 - side), 1 - side)
        return matmul(terms, factors) if side == ROWS else matmul(factors, terms)

    def sum_and_rest(self, terms: Array, side: int) -> tuple[Array, Array]:
        """In one pass where possible, which keeps the largest term apart."""
        if not _is_unrolled(terms, side):
            return super().sum_and_rest(terms, side)

        def merge(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
            (top, rest), (other_top, other_rest) = first, second
            return lax.max(top, other_top), rest + other_rest + lax.min(top, other_top)

        terms = self.all_copies(terms) if side == ROWS else terms
        zero = jnp.zeros_like(terms, shape=())
        top, rest = lax.reduce((terms, jnp.zeros_like(terms)), (zero, zero), merge, (1 - side,))
        return top + rest, rest

    def two_largest(self, terms: Array, side: int) -> tuple[Array, Array]:
        """In one pass where possible, which makes 16 sweeps on 10 × 10 matrices 1.3 times as fast on the CPU."""

        def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return lax.max(a[0], b[0]), lax.max(lax.min(a[0], b[0]), lax.max(a[1], b[1]))

        def on(platform: Platform) -> tuple[Array, Array]:
            if platform.on_cpu and not _is_unrolled(terms, side):
                return Layout.two_largest(self, terms, side)
            has_copies = self.all_copies(jnp.ones_like(terms)) > 1 if side == ROWS else False
            operands = terms, jnp.where(has_copies, terms, -jnp.inf)
            reduce = reduce_together if platform.on_cpu else reduce_as_complex
            return reduce(merge, operands, (-np.inf, -np.inf), [1 - side])

        return by_platform(on)

    def sum_log_complements(self, chances: Array) -> Array:
        """With one logarithm for several rows, which makes `uniform:100` 1.4 times as fast."""

        def either(a: Array, b: Array) -> Array:
            return a + b * (1 - a)  # rounding 1 − a for each of n² small chances would add up to too much

        chances = jnp.minimum(chances, 1)
        if len(chances) <= MAX_SIDE_BY_SIDE:
            passes = [len(chances)]
        else:
            passes = [_STRIPS, _STRIPS] if chances.size <= _CACHED_ENTRIES else [_STRIPS]
        for strips in passes:
            chances = _combine_strips(either, functools.partial(lax.slice_in_dim, chances), len(chances), 0, strips)
        return super().sum_log_complements(chances)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Strip(Dense):
    """The rows or columns from `start` to `stop` of one matrix. Arrays over lines stay whole."""

    axis: int
    start: int
    stop: int

    def cut(self, operand: Layout | Array) -> Layout | Array:
        if isinstance(operand, Layout):
            return self
        return lax.slice_in_dim(operand, self.start, self.stop, axis=self.axis) if operand.ndim == 2 else operand

    def broadcast(self, line: Array, side: int) -> Array:
        return super().broadcast(line[self.start : self.stop] if side == self.axis else line, side)


def _is_unrolled(terms: Array, side: int) -> bool:
    """Whether the CPU's compiler unrolls a reduction of two arrays along these lines. Only then is it vectorised."""
    return terms.ndim > 2 and terms.shape[1 - side] < MAX_SIDE_BY_SIDE


def _combine_strips(
    combine: Callable[[Array, Array], Array], strip: Callable[[int, int], Array], length: int, axis: int, count: int
) -> Array:
    """Shorten an axis by combining `count` equal strips of it. `strip(start, stop)` makes one. The rest is appended."""
    count = min(count, length)
    width = length // count
    combined = functools.reduce(combine, [strip(k * width, (k + 1) * width) for k in range(count)])
    return jnp.concatenate([combined, strip(count * width, length)], axis)


def _block_sums(terms: Array, axis: int) -> Array:
    """Shorten an axis to `_BLOCK` or by that factor, whichever leaves more."""
    length = terms.shape[axis]
    padded = jnp.pad(terms, [(0, -length % _BLOCK if k == axis else 0) for k in range(terms.ndim)])
    blocks = padded.reshape(*terms.shape[:axis], -1, _BLOCK, *terms.shape[axis + 1 :])
    return blocks.sum(axis + 1 if length >= _BLOCK**2 else axis)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeList(Layout):
    """A sparse matrix, as a value for each listed pair."""

    pattern: Pattern = dataclasses.field(kw_only=True)

    def sum_once(self, terms: Array, side: int) -> Array:
        size, index = self.shape[side], self.pattern.index(side)
        blocks = len(index) // (size * _BLOCK)
        if blocks < 2:
            return scatter("add", 0, size, index, terms)
        block = lax.broadcasted_iota(index.dtype, index.shape, 0) % blocks
        sums = scatter("add", 0, blocks * size, index + size * block, terms)
        return sums.reshape(blocks, size, *terms.shape[1:]).sum(0)

    def max(self, terms: Array, side: int) -> Array:
        lowest = -jnp.inf if jnp.issubdtype(terms.dtype, jnp.floating) else jnp.iinfo(terms.dtype).min
        return scatter("max", lowest, self.shape[side], self.pattern.index(side), terms)

    def broadcast(self, line: Array, side: int) -> Array:
        return take(line, self.pattern.index(side))

    def index(self, like: Array, side: int) -> Array:
        return jnp.asarray(self.pattern.index(side))


def layout_of(tile: Problem) -> Layout:
    """For a problem whose batch has been moved last."""
    if tile.pattern is None:
        return Dense(tile.edges.pairs.shape[:2], tile.counts)
    return EdgeList(tile.pattern.shape, tile.counts, pattern=tile.pattern)


def gather(array: Array, index: Array | np.ndarray | tuple[Array, ...]) -> Array:
    """`array[index]`, for indices in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take(line: Array, index: Array) -> Array:
    """`line[index]` in each matrix, for indices in range."""
    shape, places = _places(len(line), index)
    return gather(line.reshape(shape), places)


def scatter(combine: Literal["add", "min", "max"], start: float, size: int, index: Array, terms: Array) -> Array:
    """`(size, batch)`: in each matrix, the terms that share an index are combined with `start`."""
    shape, places = _places(size, index)
    target = jnp.full(shape, start, terms.dtype).at[places]
    combined: Array = getattr(target, combine)(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    return combined.reshape(size, *index.shape[1:])


def is_best_of_group(scores: Array, group: Array, group_count: int) -> Array:
    """For one list: which entry of each group has the largest score. Of those that tie, it is the first."""
    index = jnp.arange(len(scores), dtype=jnp.int32)
    is_largest = scores == gather(scatter("max", -jnp.inf, group_count, group, scores), group)
    first = scatter("min", len(index), group_count, group, jnp.where(is_largest, index, len(index)))
    return index == gather(first, group)


def _places(size: int, index: Array) -> tuple[tuple[int, ...], tuple[Array, ...]]:
    """The shape in which to index an array `(size, batch)`, and each matrix's indices into that shape.

    The array is flattened, which is faster, unless an index into it could then overflow int32.
    """
    if index.ndim == 1:
        return (size,), (index,)
    batch, matrix = index.shape[1], lax.broadcasted_iota(index.dtype, index.shape, 1)
    if size * batch > _MAX_FLAT_ENTRIES:
        return (size, batch), (index, matrix)
    return (size * batch,), (index * batch + matrix,)


def line_max(layout: Layout, terms: Array, unmatched: Array | None, side: int) -> Array:
    """The largest of each line's terms and its unmatched logit; 0 where that is not finite."""
    top = layout.max(terms, side)
    return finite_or_zero(top if unmatched is None else jnp.maximum(top, unmatched))


def shifted(layout: Layout, logits: Edges, rows: Array, cols: Array) -> Edges:
    """The logits less a constant along each line, which changes every matching's logit alike."""
    pairs = subtract_compensated(logits.pairs, layout.broadcast(rows, ROWS), layout.broadcast(cols, COLS))
    return Edges(pairs, logits.rows - rows, logits.cols - cols) if logits.has_slack else Edges(pairs)


def is_valid(layout: Layout, logits: Edges) -> Array:
    """For each matrix, whether no logit is +inf, the mark of `Problem.marked_logits`."""
    lines = [layout.max(logits.pairs, ROWS)]
    if logits.has_slack:
        lines += [logits.rows, logits.cols]
    return (jnp.concatenate(lines) < jnp.inf).all(0)
