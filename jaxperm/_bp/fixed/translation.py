"""The translation of Sinkhorn's dual variables (Séjourné, Vialard and Peyré, 2022), for a tile with the batch last.

Take a constant t from every row's unmatched logit, and add it to every column's. No belief changes, since all matchings
leave out the same surplus of rows. But sweeps move along t very slowly, so it is solved for. Let z be the log-odds of a
row staying unmatched, and of a column being matched. With k a line's copies, each of the n rows is counted once where

    Σ k sigmoid(z − t) = n + ε tanh(t / 2)      over the rows and the columns

Where a wide range of t would serve, the tiny ε picks the one nearest 0.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import Split, saturated, subtract_huge
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import repeat
from jaxperm._runtime.platforms import Platform, by_platform
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

_CERTAIN = 30.0  # log-odds beyond this are as good as infinite
_PULL = float(np.exp(-_CERTAIN))  # ε
_LEAST_SUM = 1e-5 * _PULL  # it binds only where there is no root
_MAX_NEWTON_STEP = 8.0


class LogOdds(NamedTuple):
    """`(n + m, batch)` z, as `logit − rival + rest`. The first two may be huge, or -inf."""

    logit: Array
    rival: Array
    rest: Array

    def split(self) -> Split:
        """z, with the digits that its sum rounds away. Without a logit it is -inf, and else without a rival +inf."""
        is_finite = (self.logit > -jnp.inf) & (self.rival > -jnp.inf)
        logit, rival, rest = (jnp.where(is_finite, x, 0) for x in self)
        coarse = lax.stop_gradient(saturated(logit - rival + rest))
        fine = subtract_huge(logit, rival, coarse) + rest
        return Split(jnp.where(is_finite, coarse, jnp.where(self.logit > -jnp.inf, jnp.inf, -jnp.inf)), fine)


def find_translation(odds: LogOdds, copies: Array | None, n: int) -> Split:
    """`(batch,)` t, and 0 if there is no root. `copies` is None for one each."""
    z = odds.split()
    upper, lower = _nth_and_next(lax.stop_gradient(z), copies, n)
    has_root = (lower.coarse < jnp.inf) & (upper.coarse > -jnp.inf)

    # The root is near the n-th and the next largest z, so all are taken relative to whichever is nearer 0.
    origin = jnp.where(has_root, jnp.clip(0, lower.coarse, upper.coarse), 0)
    limit = float(jnp.finfo(origin.dtype).max) / 4

    def relative(x: Split) -> Array:
        return jnp.clip((x.coarse - origin) + x.fine, -limit, limit)

    margin = jnp.clip((relative(upper) - relative(lower)) / 2, 0, _CERTAIN)
    start = jnp.minimum(jnp.maximum(-origin, relative(lower) + margin), relative(upper) - margin)
    change = _root(n, relative(z) - start, jnp.ones_like(z.fine) if copies is None else copies, -origin - start)
    return Split(origin, jnp.where(has_root, start + change, 0))


def _nth_and_next(z: Split, copies: Array | None, n: int) -> tuple[Split, Split]:
    """The n-th largest z when each line counts for its copies, and the next."""
    # A sort fixes its operands' layout. With the batch last a GPU would transpose in each sweep, in twice the time.
    keys = z.coarse.T, z.fine.T
    if copies is None:
        rising = Split(*lax.sort(keys, is_stable=False, num_keys=2))
        return map_arrays(lambda x: x[..., -n], rising), map_arrays(lambda x: x[..., -n - 1], rising)

    coarse, fine, sorted_copies = lax.sort((*keys, jnp.minimum(copies, n + 1).T), is_stable=False, num_keys=2)
    from_top = lax.cumsum(sorted_copies, coarse.ndim - 1, reverse=True)

    def ranked(rank: int) -> Split:
        is_chosen = (from_top >= rank) & (from_top - sorted_copies < rank)
        return map_arrays(lambda x: jnp.where(is_chosen, x, 0).sum(-1), Split(coarse, fine))

    return ranked(n), ranked(n + 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))  # a bare one will do, since the body has the same derivatives
def _root(n: int, z: Array, copies: Array, zero: Array) -> Array:
    """By Newton's method from 0, where `zero` is the t that ε pulls towards."""

    def step(_: Array | int, t: Array) -> Array:
        return _newton_step(n, z, copies, zero, t)

    def solve(platform: Platform) -> Array:
        t = jnp.zeros_like(zero)
        steps = 4 if t.dtype == np.float32 else 6  # they start between the right two lines, so few are needed
        if platform.on_cpu:
            return repeat(steps, step, t, reads=(z, copies, zero))
        for index in range(steps):
            t = step(index, t)
        return t

    return by_platform(solve)


@functools.partial(compiled, static_argnums=0)  # so that it is traced once
def _newton_step(n: int, z: Array, copies: Array, zero: Array, t: Array) -> Array:
    """What the lines below t add to the sum must equal what those above lack.

    Both are close to exponentials in t, so the step is on their logarithms.
    """
    is_above = z > t
    chances = lax.logistic(jnp.where(is_above, t - z, z - t))  # at most ½
    shares = copies * chances
    slopes = shares * (1 - chances)
    below = [jnp.where(is_above, 0, x) for x in (shares, slopes)]
    above = [jnp.where(is_above, x, 0) for x in (shares, slopes, copies)]
    added, added_slope, lacking, lacking_slope, count = jnp.stack(below + above).sum(1)

    added += jnp.maximum(count - n, 0) + _PULL * lax.logistic(zero - t) + _LEAST_SUM
    lacking += jnp.maximum(n - count, 0) + _PULL * lax.logistic(t - zero) + _LEAST_SUM
    pull_slope = _PULL * _logistic_slope(zero - t)
    slope = (added_slope + pull_slope) / added + (lacking_slope + pull_slope) / lacking
    change = jnp.log(added / lacking) / jnp.maximum(slope, 1e-6)
    return t + jnp.clip(change, -_MAX_NEWTON_STEP, _MAX_NEWTON_STEP)


@_root.defjvp
@with_default_settings
def _root_jvp(n: int, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Implicitly, which spares the backward pass Newton's steps."""
    z, copies, zero = primals
    t = _root(n, z, copies, zero)
    slopes = copies * _logistic_slope(z - t)
    total = slopes.sum(0) + 2 * _PULL * _logistic_slope(zero - t) + _LEAST_SUM
    return t, (slopes / total * tangents[0]).sum(0)


def _logistic_slope(x: Array) -> Array:
    return lax.logistic(x) * lax.logistic(-x)
