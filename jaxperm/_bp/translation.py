"""The translation of Sinkhorn's dual variables (Séjourné, Vialard and Peyré, 2022), for a tile with the batch last.

Take a constant t from every row's unmatched logit, and add it to every column's. No belief changes, since all matchings
leave out the same surplus of rows. But sweeps move along t very slowly, so it is solved for. Let z be the log-odds of a
row staying unmatched, and of a column being matched. With k a line's copies, each of the n rows is counted once where

    Σ k sigmoid(z − t) = n      over the rows and the columns
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.arithmetic import Split, finite_or_zero, subtract_huge
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.platforms import Platform, by_platform

_CERTAIN = 40.0  # log-odds beyond this are as good as infinite
# They start between the right two lines, so few are needed.
_NEWTON_STEPS = 4
_MAX_NEWTON_STEP = 8.0


class LogOdds(NamedTuple):
    """`(n + m, batch)` z, as `logit − rival + rest`. The first two may be huge, or -inf."""

    logit: Array
    rival: Array
    rest: Array

    def less(self, origin: Array) -> Array:
        """z − origin, which keeps its digits near 0."""
        is_finite = (self.logit > -jnp.inf) & (self.rival > -jnp.inf)
        logit, rival = (jnp.where(is_finite, x, 0) for x in (self.logit, self.rival))
        finite = subtract_huge(logit, rival, origin) + self.rest
        return jnp.where(is_finite, finite, jnp.where(self.logit > -jnp.inf, jnp.inf, -jnp.inf))


def find_translation(odds: LogOdds, copies: Array, n: Array) -> Split:
    """`(batch,)` t. Where a wide range of values would serve, it is the one nearest 0. Without any it is 0."""
    fixed = lax.stop_gradient(odds)
    coarse = fixed.less(jnp.zeros_like(odds.rest))
    is_chosen = _nth_and_next((coarse, fixed.less(finite_or_zero(coarse))), copies, n)

    def upper_and_lower(z: Array) -> tuple[Array, Array]:
        upper, lower = jnp.where(is_chosen, z, 0).sum(1)
        return upper, lower

    # The root is near the n-th and the next largest z, which are taken relative to whichever is nearer 0.
    upper, lower = upper_and_lower(coarse)
    has_root = (lower < jnp.inf) & (upper > -jnp.inf) & (n > 0)
    origin = jnp.where(has_root, jnp.clip(0, lower, upper), 0)
    limit = jnp.finfo(origin.dtype).max / 4
    z = jnp.clip(odds.less(origin), -limit, limit)
    upper, lower = upper_and_lower(z)

    margin = jnp.clip((upper - lower) / 2, 0, _CERTAIN)
    start = jnp.where(-origin > lower + margin, -origin, lower + margin)
    start = jnp.where(start < upper - margin, start, upper - margin)
    change = _newton(jnp.clip(z - start, -_CERTAIN, _CERTAIN), copies, n, lax.stop_gradient(margin))
    return Split(origin, jnp.where(has_root, start + change, 0))


def _nth_and_next(keys: tuple[Array, Array], copies: Array, n: Array) -> Array:
    """`(2, lines, batch)` which line has the n-th largest keys when each counts for its copies, and which the next."""
    lines = lax.broadcasted_iota(copies.dtype, copies.shape, 0) + jnp.zeros_like(copies)
    *_, order, sorted_copies = lax.sort((-keys[0], -keys[1], lines, jnp.minimum(copies, n + 1)), 0, num_keys=2)
    up_to = jnp.cumsum(sorted_copies, 0)
    ranks = jnp.stack([n, n + 1])[:, None]
    return lines == jnp.where((up_to >= ranks) & (up_to - sorted_copies < ranks), order, 0).sum(1, keepdims=True)


def _newton(z: Array, copies: Array, n: Array, distance: Array) -> Array:
    """The root, from 0. No z is nearer to that than `distance`.

    What the lines below t add to the sum must equal what those above lack. Both are close to exponentials in t, so the
    steps are on their logarithms.
    """
    unit = jnp.exp(distance)  # so that both are about 1

    def step(_: Array | int, t: Array) -> Array:
        is_above = z > t
        odds = jnp.exp(jnp.where(is_above, t - z, z - t))
        shares = copies * (unit * odds) / (1 + odds)
        slopes = shares / (1 + odds)
        below, above = (jnp.where(side, jnp.stack([shares, slopes, copies]), 0) for side in (~is_above, is_above))
        (added, added_slope, _), (lacking, lacking_slope, count) = jnp.stack([below, above]).sum(2)

        surplus = unit * (count - n)
        added = jnp.maximum(added + jnp.maximum(surplus, 0), 1e-6)
        lacking = jnp.maximum(lacking + jnp.maximum(-surplus, 0), 1e-6)
        slope = added_slope / added + lacking_slope / lacking
        change = jnp.log(added / lacking) / jnp.maximum(slope, 1e-6)
        return t + jnp.clip(change, -_MAX_NEWTON_STEP, _MAX_NEWTON_STEP)

    def solve(platform: Platform) -> Array:
        t = jnp.zeros_like(distance)
        if platform.on_cpu:
            return repeat(_NEWTON_STEPS, step, t, reads=(z, copies))
        for index in range(_NEWTON_STEPS):  # the gradient of a loop would launch a kernel for each value that it stores
            t = step(index, t)
        return t

    return by_platform(solve)
