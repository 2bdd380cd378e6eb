"""Sums and maxima over the lines of a tile, which is all that the solvers know of how a matrix is stored.

In a tile the batch comes last, as `lanes`, and a single matrix has no such axis. An array over pairs is
`(n, m, lanes)` or `(e, lanes)`, and an array over the lines of a side is `(n, lanes)` or `(m, lanes)`.
A column with a count is stored once, and a sum along a row takes it that many times.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.plans import MAX_SIDE_BY_SIDE
from jaxperm._input.problem import COLS, ROWS, Edges, Pattern, Problem
from jaxperm._structure.arithmetic import add_up, finite_or_zero, less_both

# The complement of a share above this is the sum of the other shares, since 1 − share would cancel.
# It is well above one half so that tied shares never both count.
DOMINANT = 0.75
_SET_APART = 0.7  # lower, so that rounding never leaves a dominant term among the others
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# A larger matrix is summed in this many strips. That makes one uniform 2,000 × 2,000 1.6 times as fast, by sparing the
# page faults of a copy.
_CACHED_ENTRIES, _FOLDS = 2**19, 10
_STORED_ENTRIES = 2**24  # beyond this every sum is folded, since stored terms would break the memory limit
# Added one by one, the terms of a longer line would lose more than the tolerance to rounding. They go in runs.
_LONGEST_RUN, _RUN = 2**14, 2**9


@dataclasses.dataclass(frozen=True)
class Layout(abc.ABC):
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    counts: Array | None = None  # of each column's copies; None for one each

    @abc.abstractmethod
    def sum_once(self, terms: Array, side: int) -> Array:
        """Each line's sum, as if no column had copies."""

    @abc.abstractmethod
    def max(self, terms: Array, side: int) -> Array:
        """The lowest number of the dtype for a line without pairs."""

    @abc.abstractmethod
    def spread(self, line: Array, side: int) -> Array:
        """A value for each line, shaped to broadcast against the pairs."""

    @abc.abstractmethod
    def index(self, like: Array, side: int) -> Array:
        """The row or column of each pair."""

    def largest(self, terms: Array) -> Array:
        """Over all pairs of each lane."""
        return terms.max(0)

    def totals(self, *terms: Array) -> tuple[Array, ...]:
        """Likewise, the sum of each array."""
        return tuple(add_up(self.all_copies(x)) for x in terms)

    def all_copies(self, pairs: Array) -> Array:
        return pairs if self.counts is None else pairs * self.spread(self.counts.astype(pairs.dtype), COLS)

    def all_lines(self, line: Array, side: int) -> Array:
        return line if self.counts is None or side == ROWS else line * self.counts.astype(line.dtype)

    def sum(self, terms: Array, side: int) -> Array:
        return self.sum_once(self.all_copies(terms) if side == ROWS else terms, side)

    def weigh(self, terms: Array, factors: Array, side: int) -> Array:
        """Each line's sum of its terms times a factor for the line at their other end."""
        return self.sum(terms * self.spread(factors, 1 - side), side)

    def sum_remade(self, terms: Array, side: int, make: Callable[..., Array], *operands: Any) -> Array:
        """`sum(terms, side)`, where `make(*operands)` gives the terms again, pair by pair, from this layout."""
        return self.sum(terms, side)

    def sum_and_rest(self, terms: Array, side: int) -> tuple[Array, Array]:
        """Each line's sum of non-negative terms; and where one is dominant, the sum of the others."""

        def others(layout: Layout, terms: Array, total: Array) -> Array:
            return jnp.where(terms > layout.spread(_SET_APART * total, side), 0, terms)

        total = self.sum(terms, side)
        return total, self.sum_remade(others(self, terms, total), side, others, self, terms, total)

    def log_none_of(self, chances: Array) -> Array:
        """Σ_i log(1 − chances) for each column. It is accurate while no chance is near 1."""
        return self.sum(jnp.log1p(-jnp.minimum(chances, 1 - jnp.finfo(chances.dtype).eps)), COLS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Layout):
    def sum_once(self, terms: Array, side: int) -> Array:
        if terms.shape[1 - side] > _LONGEST_RUN:
            terms = _sums_of_runs(terms, 1 - side)
        if terms.ndim > 2 and side == COLS:
            return terms.sum(0)
        if terms.ndim == 2 and terms.size > _STORED_ENTRIES:
            cut = functools.partial(lax.slice_in_dim, terms, axis=1 - side)
            terms = _fold(jnp.add, cut, terms.shape[1 - side], 1 - side, _FOLDS)
        return add_up(terms, 1 - side)

    def sum_remade(self, terms: Array, side: int, make: Callable[..., Array], *operands: Any) -> Array:
        """A large matrix adds up the terms of several strips as it makes them, and never stores them all."""
        if terms.ndim > 2 or self.counts is not None or terms.size <= _CACHED_ENTRIES:
            return self.sum(terms, side)

        def of_strip(start: int, stop: int) -> Array:
            strip = _Strip(self.shape, side=1 - side, start=start, stop=stop)
            return make(*jax.tree.map(strip.cut, operands, is_leaf=lambda x: isinstance(x, Layout)))

        return self.sum_once(_fold(jnp.add, of_strip, self.shape[1 - side], 1 - side, _FOLDS), side)

    def max(self, terms: Array, side: int) -> Array:
        return terms.max(1 - side)

    def spread(self, line: Array, side: int) -> Array:
        return lax.expand_dims(line, (1 - side,))

    def index(self, like: Array, side: int) -> Array:
        return lax.broadcasted_iota(jnp.int32, like.shape, side)

    def largest(self, terms: Array) -> Array:
        return terms.max((0, 1))

    def totals(self, *terms: Array) -> tuple[Array, ...]:
        """One matrix takes one pass, and stores no terms. On the CPU, that form would not fill a tile's lanes."""
        if terms[0].ndim > 2:
            return tuple(self.sum(x, ROWS).sum(0) for x in terms)
        zeros = (jnp.zeros_like(terms[0], shape=()),) * len(terms)
        return lax.reduce(tuple(map(self.all_copies, terms)), zeros, lambda a, b: tuple(map(lax.add, a, b)), (0, 1))

    def weigh(self, terms: Array, factors: Array, side: int) -> Array:
        if terms.ndim > 2:
            return add_up(terms * self.spread(self.all_lines(factors, 1 - side), 1 - side), 1 - side)
        operands = (terms, self.all_lines(factors, COLS)) if side == ROWS else (factors, terms)
        return lax.dot(*operands, precision=lax.Precision.HIGHEST)

    def sum_and_rest(self, terms: Array, side: int) -> tuple[Array, Array]:
        """Matrices side by side take one pass, which keeps the largest term apart."""
        if terms.ndim == 2:
            return super().sum_and_rest(terms, side)

        def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return lax.max(a[0], b[0]), a[1] + b[1] + lax.min(a[0], b[0])

        terms, zero = self.all_copies(terms) if side == ROWS else terms, jnp.zeros_like(terms, shape=())
        top, rest = lax.reduce((terms, jnp.zeros_like(terms)), (zero, zero), merge, (1 - side,))
        return top + rest, rest

    def log_none_of(self, chances: Array) -> Array:
        """With one logarithm for several rows: one for each pair would cost as much as four sweeps."""

        def either(a: Array, b: Array) -> Array:
            return a + b * (1 - a)  # rounding 1 − a for each of n² small chances would add up to too much

        length, chances = len(chances), jnp.minimum(chances, 1)
        folds = [length] if length <= MAX_SIDE_BY_SIDE else [_FOLDS] * (2 if chances.size <= _CACHED_ENTRIES else 1)
        for parts in folds:
            chances = _fold(either, functools.partial(lax.slice_in_dim, chances), len(chances), 0, parts)
        return super().log_none_of(chances)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Strip(Dense):
    """Some adjacent rows or columns of one matrix."""

    side: int
    start: int
    stop: int

    def cut(self, operand: Any) -> Any:
        if isinstance(operand, Layout):
            return self
        return lax.slice_in_dim(operand, self.start, self.stop, axis=self.side) if operand.ndim == 2 else operand

    def spread(self, line: Array, side: int) -> Array:
        return super().spread(line[self.start : self.stop] if side == self.side else line, side)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeList(Layout):
    pattern: Pattern = dataclasses.field(kw_only=True)

    def sum_once(self, terms: Array, side: int) -> Array:
        size, index = self.shape[side], self.pattern.index(side)
        runs = len(index) // (size * _RUN)
        if runs < 2:
            return scatter("add", 0, size, index, terms)
        index += size * (lax.broadcasted_iota(index.dtype, index.shape, 0) % runs)
        return scatter("add", 0, runs * size, index, terms).reshape(runs, size, *terms.shape[1:]).sum(0)

    def max(self, terms: Array, side: int) -> Array:
        lowest = -jnp.inf if jnp.issubdtype(terms.dtype, jnp.floating) else jnp.iinfo(terms.dtype).min
        return scatter("max", lowest, self.shape[side], self.pattern.index(side), terms)

    def spread(self, line: Array, side: int) -> Array:
        return take(line, self.pattern.index(side))

    def index(self, like: Array, side: int) -> Array:
        return self.pattern.index(side)


def _fold(combine: Callable[..., Array], cut: Callable[[int, int], Array], length: int, axis: int, parts: int) -> Array:
    """Shorten an axis by combining equal slices of it. `cut(start, stop)` makes a slice."""
    width = length // min(parts, length)
    slices = [cut(start, start + width) for start in range(0, min(parts, length) * width, width)]
    return jnp.concatenate([functools.reduce(combine, slices), cut(len(slices) * width, length)], axis)


def _sums_of_runs(terms: Array, axis: int) -> Array:
    """Shorten an axis to `_RUN` or by that factor, whichever leaves more."""
    length = terms.shape[axis]
    padded = jnp.pad(terms, [(0, -length % _RUN if k == axis else 0) for k in range(terms.ndim)])
    return padded.reshape(*terms.shape[:axis], -1, _RUN, *terms.shape[axis + 1 :]).sum(axis + (length >= _RUN**2))


def layout_of(tile: Problem) -> Layout:
    if tile.pattern is None:
        return Dense(tile.edges.pairs.shape[:2], tile.counts)
    return EdgeList(tile.pattern.shape, tile.counts, pattern=tile.pattern)


def _flat(index: Array) -> Array:
    return index if index.ndim == 1 else index * index.shape[1] + lax.broadcasted_iota(index.dtype, index.shape, 1)


def take(line: Array, index: Array) -> Array:
    """`line[index]` in each lane, for indices in range."""
    return line.reshape(-1).at[_flat(index)].get(**_IN_RANGE)


def scatter(combine: str, start: float, size: int, index: Array, terms: Array) -> Array:
    """In each lane, combine the terms that share an index, by "add", "min" or "max"."""
    shape = (size, *index.shape[1:])
    target = jnp.full(math.prod(shape), start, terms.dtype).at[_flat(index)]
    return getattr(target, combine)(terms, **_IN_RANGE).reshape(shape)


def line_max(layout: Layout, terms: Array, unmatched: Array | None, side: int) -> Array:
    """The largest of each line's terms and its unmatched logit; 0 where that is not finite."""
    top = layout.max(terms, side)
    return finite_or_zero(top if unmatched is None else jnp.maximum(top, unmatched))


def shifted(layout: Layout, logits: Edges, rows: Array, cols: Array) -> Edges:
    """The logits less a constant along each line, which changes every matching's logit alike."""
    pairs = less_both(logits.pairs, layout.spread(rows, ROWS), layout.spread(cols, COLS))
    return Edges(pairs, logits.rows - rows, logits.cols - cols) if logits.has_slack else Edges(pairs)


def is_valid(layout: Layout, logits: Edges) -> Array:
    """For each lane, whether no logit is +inf, the mark of `Problem.marked_logits`."""
    lines = [layout.max(logits.pairs, ROWS), *(logits[1:] if logits.has_slack else ())]
    return (jnp.concatenate(lines) < jnp.inf).all(0)
