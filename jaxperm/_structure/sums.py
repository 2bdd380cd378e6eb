"""Reductions and arithmetic in the forms that XLA makes fast on the CPU. They are plain reductions elsewhere.

`jnp.sum` and `jnp.max` leave the fused loop for a library call, or are split into several kernels. A reduction with a
combiner of its own stays in the loop, and fills the vector lanes as long as the reduced axis is short enough to unroll.
A long axis is first shortened by combining slices of it, or summed as a product with a vector. A kernel with more
operations than bytes of input is shared among threads, which on a small array costs more than the kernel does.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._batching.plans import MAX_SIDE_BY_SIDE

# These were chosen on uniform stacks.
_FOLDS = 10  # how many slices of a long axis are combined before a costly step
CACHED_ENTRIES = 2**18  # a larger temporary costs more in page faults than folding does


def at_least(x: Array, floor: Any) -> Array:
    """A maximum in one instruction. `jnp.maximum` takes several, to pass NaN on. Here NaN becomes the floor."""
    return where(x > floor, x, floor)


def at_most(x: Array, ceiling: Any) -> Array:
    return where(x < ceiling, x, ceiling)


def where(condition: Array, chosen: Any, other: Any) -> Array:
    """`jnp.where` without a `jit` of its own for each shape, which doubles the time to trace and lower the engine."""
    dtype = jnp.result_type(chosen, other)
    parts = [condition, *(x if isinstance(x, Array) else lax.full((), x, dtype) for x in (chosen, other))]
    shape = lax.broadcast_shapes(*(x.shape for x in parts))
    return lax.select(*(lax.broadcast_in_dim(x, shape, range(len(shape) - x.ndim, len(shape))) for x in parts))


def stored(x: Array) -> Array:
    """Finite `x`, computed once. XLA repeats a cheap result in every loop that reads it, but not a quotient."""
    return x / (1 + 0 * x)


def finite_or_zero(x: Array) -> Array:
    return where(jnp.abs(x) < jnp.inf, x, 0)


def less_both(entries: Array, first: Array, second: Array) -> Array:
    """`entries - first - second` for finite shifts, rounded against nothing larger than the result."""
    both = first + second
    seen = both - first
    return (entries - both) - ((first - (both - seen)) + (second - seen))  # Knuth's error of a sum


def lowest(dtype: Any) -> Any:
    return -jnp.inf if jnp.issubdtype(dtype, jnp.floating) else jnp.iinfo(dtype).min


def _add(a: Array, b: Array) -> Array:
    return lax.select(a == 0, b, a + b)  # LLVM would vectorise a plain sum along the reduced axis, and not the lanes


def _max(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)


def _reduce(operands: tuple[Array, ...], start: Any, combine: Callable[..., Any], axis: int) -> tuple[Array, ...]:
    """XLA would fuse a reduction with one result into the next, and vectorise neither. So one becomes two."""
    if len(operands) == 1:
        pair = operands[0], lax.full_like(operands[0], start)
        first, second = _reduce(pair, start, lambda a, b: (*combine(a[:1], b[:1]), lax.max(a[1], b[1])), axis)
        return combine((first,), (second,))
    return lax.reduce(operands, tuple(lax.full_like(x, start, shape=()) for x in operands), combine, (axis,))


def _fold(combine: Callable[[Array, Array], Array], cut: Callable[[int, int], Array], length: int, axis: int) -> Array:
    """Shorten an axis by combining the slices that `cut` gives."""
    parts = min(_FOLDS, length)
    size = length // parts
    folded = functools.reduce(combine, [cut(k * size, (k + 1) * size) for k in range(parts)])
    return jnp.concatenate([folded, cut(parts * size, length)], axis) if length % parts else folded


def _fold_array(combine: Callable[[Array, Array], Array], terms: Array, axis: int) -> Array:
    return _fold(combine, functools.partial(lax.slice_in_dim, terms, axis=axis), terms.shape[axis], axis)


def is_short(terms: Array, axis: int) -> bool:
    """Whether an axis can be unrolled inside a loop over later ones."""
    return terms.shape[axis] <= MAX_SIDE_BY_SIDE and axis < terms.ndim - 1


def _kept(terms: Array, axis: int) -> tuple[Array, Array]:
    """The first slice and the rest. Two readers keep the terms out of a reduction that would be too long to unroll."""
    terms = stored(terms)
    return lax.index_in_dim(terms, 0, axis, keepdims=False), lax.slice_in_dim(terms, 1, None, axis=axis)


def add_up(terms: Array, axis: int, fused: bool = False) -> Array:
    """The sum along an axis. `fused` says that the terms are finite, costly to compute and used nowhere else."""
    if is_short(terms, axis):
        if fused and terms.shape[axis] > 1:
            first, rest = _kept(terms, axis)
            return first + add_up(rest, axis)
        return _reduce((terms,), 0, lambda a, b: (_add(*a, *b),), axis)[0]
    if fused and terms.size > CACHED_ENTRIES:
        terms = _fold_array(lax.add, terms, axis)
    if terms.ndim > 2 or terms.size == terms.shape[axis] or not jnp.issubdtype(terms.dtype, jnp.floating):
        return terms.sum(axis, dtype=terms.dtype)
    return weigh(terms, jnp.ones(terms.shape[axis], terms.dtype), axis)


def add_up_each(terms: tuple[Array, ...], axis: int) -> tuple[Array, ...]:
    """`add_up` for several arrays, in one pass over what they are made of where that can be done."""
    if is_short(terms[0], axis):
        return _reduce(terms, 0, lambda a, b: tuple(map(_add, a, b)), axis)
    return tuple(add_up(x, axis, fused=True) for x in terms)


def inner_products(first: Array, second: Array) -> tuple[Array, ...]:
    """The sums along axis 0 of first², first × second and second², for arrays that are costly to compute."""

    def products(a: Array, b: Array) -> tuple[Array, ...]:
        return a * a, a * b, b * b

    if not is_short(first, 0) or len(first) == 1:
        return add_up_each(products(stored(first), stored(second)), 0)
    heads, tails = zip(_kept(first, 0), _kept(second, 0), strict=True)
    return tuple(map(jnp.add, products(*heads), tuple(add_up(x, 0) for x in products(*tails))))


def add_up_unstored(function: Callable[..., Array], operands: tuple[Any, ...], axis: int) -> Array:
    """`add_up(function(*operands), axis)` for an elementwise function, whose terms are never all in memory.

    XLA stores a quotient that is sliced, so the operands are sliced instead.
    """

    def cut(start: int, end: int) -> Array:
        def part(x: Array) -> Array:
            return x if x.shape[axis] == 1 else lax.slice_in_dim(x, start, end, axis=axis)

        return function(*jax.tree.map(part, operands))

    return add_up(_fold(lax.add, cut, max(x.shape[axis] for x in jax.tree.leaves(operands)), axis), axis)


def top_and_rest(terms: Array, axis: int, fused: bool = False) -> tuple[Array, ...]:
    """The largest term along an axis, or 0 if none is positive, and the sum of the others, in one pass."""

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return lax.max(a[0], b[0]), a[1] + b[1] + lax.min(a[0], b[0])

    if fused and terms.shape[axis] > 1:
        first, rest = _kept(terms, axis)
        return combine((first, jnp.zeros_like(first)), top_and_rest(rest, axis))
    return _reduce((terms, jnp.zeros_like(terms)), 0, combine, axis)


def weigh(matrix: Array, factors: Array, axis: int) -> Array:
    """The weighted sum of one matrix along an axis."""
    return lax.dot(*((factors, matrix) if axis == 0 else (matrix, factors)), precision=lax.Precision.HIGHEST)


def largest(terms: Array, axis: int = 0) -> Array:
    """The maximum along an axis, of terms without NaN."""
    length = terms.shape[axis]
    if terms.ndim == 2 and length > MAX_SIDE_BY_SIDE and terms.shape[1 - axis] > 1:
        size = -(-length // _FOLDS) if axis == 0 else max(-(-length // _FOLDS), 16)
        starts = [min(start, length - size) for start in range(0, length, size)]
        terms = functools.reduce(_max, [lax.slice_in_dim(terms, k, k + size, axis=axis) for k in starts])
        if size > MAX_SIDE_BY_SIDE:
            return terms.max(axis)
    return _reduce((terms,), lowest(terms.dtype), lambda a, b: (_max(*a, *b),), axis)[0]


def whole_sum(terms: Array) -> Array:
    """The sum along axis 0. Whole nats add up exactly, so large terms of both signs cancel in any order."""
    whole = jnp.round(terms)
    return jnp.add(*add_up_each((whole, terms - whole), 0))


def log_none_of(beliefs: Array) -> Array:
    """Σ_i log(1 − beliefs) for each column, with few logarithms. Accurate while no belief is near 1."""

    def either(a: Array, b: Array) -> Array:
        # Rounding 1 − a for each of n² small beliefs would add up to more than the tolerance.
        return a + b * (1 - a)

    beliefs, almost_one = at_most(beliefs, 1), 1 - jnp.finfo(beliefs.dtype).eps
    if not is_short(beliefs, 0):
        beliefs = _fold_array(either, stored(beliefs) if beliefs.size <= CACHED_ENTRIES else beliefs, 0)
    if not is_short(beliefs, 0):
        return add_up(jnp.log1p(-at_most(beliefs, almost_one)), 0)
    first, rest = _kept(beliefs, 0)
    some = either(first, _reduce((rest,), 0, lambda a, b: (either(*a, *b),), 0)[0]) if len(rest) else first
    return jnp.log1p(-at_most(some, almost_one))
