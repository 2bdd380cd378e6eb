"""Tiny matrices by enumeration, in straight-line code. With T the 0/1 table of all matchings and x the logits:

    log-permanent = logsumexp(T x)        marginals = Tᵀ softmax(T x)

JAX's own derivatives serve, to any order.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.arithmetic import saturated
from jaxperm._problem.problem import Edges, Problem, nan_unless
from jaxperm._runtime.batching import can_rematerialise, in_rematerialised_tiles

# 6 × 6 has 720 matchings, and 5 × 5 with slack 1,546. Beyond those the sum over subsets is faster.
_MAX_MATCHINGS = 1600
_MAX_EDGES = 100
# A logit is split into a multiple of this and a rest. The multiples add up exactly, so large constants cancel.
_COARSE_UNIT = 128.0
_HEADROOM = 2.0**-24  # the multiples are scaled by this, so that no sum of them overflows
_MAX_UNCHUNKED_SCORES = 2**20


def applies_to(problem: Problem) -> bool:
    """For a dense problem without counts."""
    n, m = problem.shape
    if n * m > _MAX_EDGES:
        return False
    sizes = range(min(n, m) + 1) if problem.edges.has_slack else [n]
    return sum(math.comb(n, size) * math.perm(m, size) for size in sizes) <= _MAX_MATCHINGS


def value_and_marginals(problem: Problem) -> tuple[Array, Edges]:
    """For a problem in logits, of any batch shape."""
    (n, m), batch, edges = problem.shape, problem.batch_shape, problem.edges
    logits = edges.pairs.reshape(*batch, n * m)
    if edges.has_slack:
        logits = jnp.concatenate([logits, edges.rows, edges.cols], -1)
    value, marginals = _in_chunks(_matchings(n, m, edges.has_slack), logits)
    pairs = marginals[..., : n * m].reshape(*batch, n, m)
    return value, Edges(pairs, marginals[..., n * m : -m], marginals[..., -m:]) if edges.has_slack else Edges(pairs)


@functools.cache
def _matchings(n: int, m: int, has_slack: bool) -> np.ndarray:
    """`(matchings, edges)` booleans. The edges are the pairs, and with slack then each row and column left out."""
    table = []
    for size in range(min(n, m) + 1) if has_slack else [n]:
        for rows, cols in itertools.product(
            itertools.combinations(range(n), size), itertools.permutations(range(m), size)
        ):
            pairs = np.zeros((n, m), bool)
            pairs[rows, cols] = True
            table.append(np.concatenate([pairs.ravel(), ~pairs.any(1), ~pairs.any(0)]) if has_slack else pairs.ravel())
    return np.array(table)


def _in_chunks(table: np.ndarray, logits: Array) -> tuple[Array, Array]:
    """A large stack goes in chunks, whose scores are at most about twice its size."""
    enumerate_all = functools.partial(_enumerate, table)
    count, ndim = math.prod(logits.shape[:-1]), logits.ndim - 1
    chunks = math.ceil(len(table) / table.shape[1] / 2)
    if chunks == 1 or not can_rematerialise(logits, ndim) or count * len(table) <= _MAX_UNCHUNKED_SCORES:
        return enumerate_all(logits)
    return in_rematerialised_tiles(enumerate_all, logits, ndim, math.ceil(count / chunks))


def _enumerate(table: np.ndarray, logits: Array) -> tuple[Array, Array]:
    """`(..., edges)` logits give the value and the marginals."""
    matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    uses = table.astype(logits.dtype)
    is_finite = jnp.isfinite(logits)
    zero_or_nan = nan_unless((logits < jnp.inf).all(-1, keepdims=True), logits.dtype)
    finite = jnp.where(is_finite, logits, 0) * (1 + zero_or_nan)  # as a factor, the NaN reaches the gradient too
    multiples = lax.stop_gradient(_COARSE_UNIT * jnp.trunc(finite / _COARSE_UNIT))
    rest = finite - multiples

    # A product cannot take -inf. The stand-in outweighs all the edges of a matching, even at the dtype's end.
    never = float(jnp.finfo(logits.dtype).min) * _HEADROOM * 4 * int(table.sum(1).max())
    coarse = matmul(jnp.where(is_finite, _HEADROOM * multiples, never), uses.T)
    top = coarse.max(-1, keepdims=True)
    exists = top > never / 2
    scores = (coarse - top) / _HEADROOM + matmul(rest, uses.T)

    shift = lax.stop_gradient(scores.max(-1, keepdims=True))
    weights = jnp.exp(scores - shift)
    total = weights.sum(-1, keepdims=True)
    value = jnp.where(exists, saturated(top / _HEADROOM) + (shift + jnp.log(total)), -jnp.inf)
    marginals = matmul(weights, uses) * jnp.where(exists, 1 / total, 0)
    return (value + zero_or_nan)[..., 0], marginals + zero_or_nan
