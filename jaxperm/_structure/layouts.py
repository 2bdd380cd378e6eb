"""Sums and maxima over the lines of a tile, which is all that the solvers know of how a matrix is stored.

In a tile the batch comes last, as `lanes`, and a single matrix has no such axis. An array over pairs is
`(n, m, lanes)` or `(e, lanes)`, and an array over the lines of a side is `(n, lanes)` or `(m, lanes)`.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._input.problem import COLS, ROWS, Edges, Pattern
from jaxperm._structure import sums

_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dense:
    shape: tuple[int, ...]
    plain: bool = False  # sums as JAX writes them: the fast forms have slow transposes

    def sum(self, terms: Array, side: int, fused: bool = False) -> Array:
        """`fused` says that the terms are used nowhere else."""
        return terms.sum(1 - side) if self.plain else sums.add_up(terms, 1 - side, fused)

    def max(self, terms: Array, side: int) -> Array:
        return terms.max(1 - side) if self.plain else sums.largest(terms, 1 - side)

    def spread(self, line: Array, side: int) -> Array:
        """A value for each line, shaped to broadcast against the pairs."""
        return lax.expand_dims(line, (1 - side,))

    def index(self, like: Array, side: int) -> Array:
        """The row or column of each pair."""
        return lax.broadcasted_iota(jnp.int32, like.shape, side)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeList:
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    pattern: Pattern

    def sum(self, terms: Array, side: int, fused: bool = False) -> Array:
        return scatter("add", 0, self.shape[side], self.pattern.index(side), terms)

    def max(self, terms: Array, side: int) -> Array:
        """The lowest number of the dtype for a line without pairs."""
        return scatter("max", sums.lowest(terms.dtype), self.shape[side], self.pattern.index(side), terms)

    def spread(self, line: Array, side: int) -> Array:
        return take(line, self.pattern.index(side))

    def index(self, like: Array, side: int) -> Array:
        return self.pattern.index(side)


Layout = Dense | EdgeList


def layout_of(pairs: Array, pattern: Pattern | None, plain: bool = False) -> Layout:
    return Dense(pairs.shape[:2], plain) if pattern is None else EdgeList(pattern.shape, pattern)


def _flat(index: Array) -> Array:
    return index if index.ndim == 1 else index * index.shape[1] + lax.broadcasted_iota(index.dtype, index.shape, 1)


def take(line: Array, index: Array) -> Array:
    """`line[index]` in each lane, for indices in range."""
    return line.reshape(-1).at[_flat(index)].get(**_IN_RANGE)


def scatter(combine: str, start: float, size: int, index: Array, terms: Array) -> Array:
    """In each lane, combine the terms that share an index, by "add" or "max"."""
    shape = (size, *index.shape[1:])
    target = jnp.full(math.prod(shape), start, terms.dtype).at[_flat(index)]
    return getattr(target, combine)(terms, **_IN_RANGE).reshape(shape)


def inner_products(layout: Layout, first: Array, second: Array) -> tuple[Array, ...]:
    """For each lane, the sums over all pairs of first², first × second and second²."""
    products = sums.inner_products(first, second)
    return sums.add_up_each(products, 0) if isinstance(layout, Dense) else products


def overall_max(layout: Layout, terms: Array) -> Array:
    return sums.largest(sums.largest(terms) if isinstance(layout, Dense) else terms)


def line_max(layout: Layout, terms: Array, unmatched: Array | None, side: int) -> Array:
    """The largest of each line's terms and its unmatched logit; 0 where that is not finite."""
    top = layout.max(terms, side)
    return sums.finite_or_zero(top if unmatched is None else jnp.maximum(top, unmatched))


def shifted(layout: Layout, logits: Edges, rows: Array, cols: Array) -> Edges:
    """The logits less a constant along each line, which changes every matching's logit alike."""
    pairs = sums.less_both(logits.pairs, layout.spread(rows, ROWS), layout.spread(cols, COLS))
    return Edges(pairs, logits.rows - rows, logits.cols - cols) if logits.has_slack else Edges(pairs)


def is_valid(layout: Layout, logits: Edges) -> Array:
    """For each lane, whether no logit is +inf, the mark of `Problem.marked_logits`."""
    lines = [layout.max(logits.pairs, ROWS), *(logits[1:] if logits.has_slack else ())]
    return sums.largest(jnp.concatenate(lines)) < jnp.inf
