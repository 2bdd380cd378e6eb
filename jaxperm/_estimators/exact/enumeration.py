"""Sums over a table of all matchings, in straight-line code. With T that 0/1 table and x the logits:

    log-permanent = logsumexp(T x)        marginals = Tᵀ softmax(T x)

In one float32 sum, padding of -1e9 would round the real logits away. So x is cut into slices whose products with T are
exact, as in Ozaki's scheme, and the best score so far is subtracted before the next slice is added.

The table is `(matchings, edges)`. Every other array may have batch axes after those that are shown. JAX's own
derivatives serve, to any order.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import HEADROOM, saturated
from jaxperm._problem.problem import is_zero, nan_unless
from jaxperm._problem.temperature import divide

_COARSE_UNIT = 128.0  # nats. A logit is split into a multiple of this, which is sliced, and a rest
_MASK = 2.0**64  # a logit of this size is taken for a mask
_NEGLIGIBLE = 1e4  # nats below the best score


class Scores(NamedTuple):
    """The logits are `sum(slices) / HEADROOM + rest`, and the best matching's is `sum(tops) / HEADROOM + top`."""

    relative: Array  # (matchings,) each one's logit less the best
    is_possible: Array  # (matchings,) whether it takes no forbidden edge
    slices: list[Array]  # (edges,) each, without a derivative
    rest: Array  # (edges,) 0 for a forbidden edge
    tops: list[Array]  # () each
    top: Array  # () -inf without a matching, and NaN for invalid input. It has no derivative


class Sums(NamedTuple):
    value: Array  # ()
    marginals: Array  # (edges,)
    entropy: Array  # ()


def _product(table: np.ndarray, x: Array) -> Array:
    """`table @ x` along x's first axis. With x on the left, the axis of a `vmap` stays in front."""
    return jnp.moveaxis(jnp.tensordot(x, table.T.astype(x.dtype), (0, 0), precision=lax.Precision.HIGHEST), -1, 0)


def _power_of_two(x: Array) -> Array:
    """The largest that is at most x, by clearing its mantissa."""
    limits = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{limits.bits}"))
    return lax.bitcast_convert_type(bits & -(1 << limits.nmant), x.dtype)


def score(table: np.ndarray, logits: Array, nat: Array | None = None) -> Scores:
    """`nat` is the size of one, for logits that have yet to be divided by it."""
    limits = jnp.finfo(logits.dtype)
    most_edges = int(table.sum(1).max())
    slices, rest = _slice_up(logits, nat, most_edges)

    # A product cannot take -inf. The stand-in outweighs all the edges of a matching, even at the dtype's end.
    never = float(limits.min) * HEADROOM * 4 * most_edges
    scores = _product(table, jnp.where(logits == -jnp.inf, never, slices[0]))
    is_possible = scores > never / 2
    tops = [scores.max(0)]
    for part in slices[1:]:
        scores = (scores - tops[-1]) + _product(table, part)
        tops.append(scores.max(0))
    scores = (scores - tops[-1]) / HEADROOM + _product(table, rest)
    top = lax.stop_gradient(scores.max(0))
    return Scores(scores - top, is_possible, slices, rest, tops, jnp.where(tops[0] > never / 2, top, top - jnp.inf))


def _slice_up(logits: Array, nat: Array | None, terms: int) -> tuple[list[Array], Array]:
    """The `slices` and the `rest` of `Scores`. The rest is NaN for invalid input.

    The first two slices hold all the digits of the largest entries, such as padding, and any `terms` of them add up
    exactly. Beside a smaller huge size, masks go whole into the first, and that size's leading digits into the second.
    """
    limits = jnp.finfo(logits.dtype)
    coarse_bound = jnp.asarray(2 * _COARSE_UNIT / limits.eps, logits.dtype)
    if nat is not None:
        coarse_bound *= lax.stop_gradient(nat)
        coarse_bound = _power_of_two(jnp.clip(coarse_bound, limits.tiny / limits.eps**3, limits.max / 4))

    allowed = jnp.where(logits < jnp.inf, jnp.where(logits == -jnp.inf, 0, logits), jnp.inf)
    fixed = lax.stop_gradient(allowed)
    size = _power_of_two(jnp.abs(fixed).max(0))
    is_mask = (fixed <= -_MASK) | (fixed >= _MASK)
    second_size = _power_of_two(jnp.abs(jnp.where(is_mask, 0, fixed)).max(0))
    has_two_sizes = (size >= _MASK) & (second_size > coarse_bound / 16)
    zero_or_nan = size - size

    multiples = fixed - _remainder(fixed, coarse_bound + zero_or_nan)  # XLA would cancel a constant against itself
    rest = (allowed - multiples) * (1 + zero_or_nan)  # as a factor, the NaN reaches the gradient too

    coarse = HEADROOM * multiples
    room = 2.0 ** (math.ceil(math.log2(terms)) + 1)
    masks = jnp.where(is_mask, coarse, 0)
    first = jnp.where(has_two_sizes, masks, _leading_digits(coarse, size * (HEADROOM * room)))
    second_bound = jnp.where(has_two_sizes, second_size, size * (room * limits.eps)) * (HEADROOM * room)
    second = _leading_digits(coarse - first, second_bound)
    return [first, second, coarse - first - second], rest


def _leading_digits(x: Array, bound: Array) -> Array:
    """What is kept of x when it is added to `bound`, a larger power of two: Rump, Ogita and Oishi's extraction."""
    return (x + bound) - bound


def _remainder(x: Array, bound: Array) -> Array:
    """The other digits, for any x: one as large as the bound has none to lose."""
    small = jnp.clip(x, -bound / 2, bound / 2)
    return small - _leading_digits(small, bound)


def sums_of_logits(table: np.ndarray, logits: Array, temperature: Array | None = None) -> Sums:
    """With a temperature, those of the logits over it, and the value times it. The division cannot overflow here."""
    scores = score(table, logits, temperature)
    relative = scores.relative if temperature is None else divide(scores.relative, temperature, _NEGLIGIBLE)
    weights = jnp.exp(relative)
    total = weights.sum(0)

    rest = scores.top + jnp.log(total) * (1 if temperature is None else temperature)
    value = saturated((scores.tops[0] + scores.tops[1] + scores.tops[2]) / HEADROOM) + rest
    share = jnp.where(scores.top == -jnp.inf, 0, 1 / total)
    entropy = share * (total * jnp.log(total) - (weights * jnp.where(weights > 0, relative, 0)).sum(0))
    return Sums(jnp.where(scores.top == -jnp.inf, -jnp.inf, value), _product(table.T, weights) * share, entropy)


def value_of_rest(scores: Scores) -> Array:
    """The value less `sum(tops) / HEADROOM`."""
    return jnp.where(scores.top == -jnp.inf, -jnp.inf, scores.top + jnp.log(jnp.exp(scores.relative).sum(0)))


def log_marginals(table: np.ndarray, logits: Array, groups: list[int]) -> Array:
    """`(edges,)`. The edges are split at `groups` into runs that each lie in equally many matchings."""
    scores = score(table, logits)
    least = jnp.finfo(logits.dtype).min
    relative = jnp.where(scores.is_possible, jnp.maximum(scores.relative, least / 2), least)
    through_edges = [np.nonzero(part)[1].reshape(len(part), -1) for part in np.split(table.T, groups) if len(part)]
    logs = jnp.concatenate([jax.nn.logsumexp(relative[matchings], 1) for matchings in through_edges])
    never = nan_unless(~jnp.isnan(scores.top), logs.dtype) - jnp.inf
    return jnp.where(logs > 0.75 * least, logs - jax.nn.logsumexp(relative, 0), never)


def sums_of_weights(table: np.ndarray, weights: Array) -> tuple[Array, Array]:
    """The value and the marginals. A logarithm has no derivative at 0, so the weights' mantissas are multiplied."""
    limits = jnp.finfo(weights.dtype)
    is_forbidden = is_zero(weights)
    is_valid = (((weights > 0) | is_forbidden) & (weights < jnp.inf)).all(0)
    zero_or_nan = nan_unless(is_valid, weights.dtype)
    weights *= 1 + zero_or_nan  # as a factor, the NaN reaches the gradient too

    fixed = lax.stop_gradient(weights)
    powers = jnp.where(is_forbidden, 1, _power_of_two(jnp.minimum(fixed, 1 / limits.tiny)))
    mantissas = jnp.where(is_forbidden, weights - fixed, weights / powers)
    exponents = _product(table, jnp.round(jnp.log2(powers)))
    is_possible = _product(table, is_forbidden.astype(weights.dtype)) == 0
    exists = is_possible.any(0)
    top = jnp.where(is_possible | ~exists, exponents, -jnp.inf).max(0)

    # A matching with fewer edges than the most takes a factor of 1, which is appended, for each that it lacks.
    edges = np.sort(np.where(table, np.arange(len(weights)), len(weights)), 1)[:, : table.sum(1).max()]
    factors = jnp.concatenate([mantissas, jnp.ones_like(mantissas[:1])])
    terms = jnp.exp2(jnp.minimum(exponents - top, limits.maxexp - 24))  # the slope at a weight of 0 can be any size
    terms = functools.reduce(jnp.multiply, [factors[edge] for edge in edges.T], terms)
    total = jnp.where(exists, terms.sum(0), 1)
    value = jnp.where(exists, top * math.log(2) + jnp.log(total), -jnp.inf)
    return value + zero_or_nan, _product(table.T, terms) * jnp.where(exists, 1 / total, 0) + zero_or_nan
