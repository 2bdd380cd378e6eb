"""Tiny matrices by enumeration, in straight-line code. With T the 0/1 table of all matchings and x the logits:

    log-permanent = logsumexp(T x)        marginals = Tᵀ softmax(T x)

In one float32 sum, padding of -1e9 would round the real logits away. So x is cut into slices whose products with T are
exact, as in Ozaki's scheme, and the best score so far is subtracted before the next slice is added.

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
from jaxperm._runtime.differentiable_tiles import can_tile, in_rematerialised_tiles, over_local_stacks

# 6 × 6 has 720 matchings, and 5 × 5 with slack 1,546. Beyond those the sum over subsets is faster.
_MAX_MATCHINGS = 1600
_MAX_EDGES = 100
_COARSE_UNIT = 128.0  # a logit is split into a multiple of this, which is sliced, and a rest
_HEADROOM = 2.0**-24  # the multiples are scaled by this, so that no sum of them overflows
# Scores are held whole up to this many, or this many for each edge. Chunks make 5 × 5 twice as slow on a modelled T4.
_MAX_UNCHUNKED_SCORES = 2**20
_MAX_UNCHUNKED_RATIO = 5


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
    ratio = len(table) / table.shape[1]
    if ratio <= _MAX_UNCHUNKED_RATIO or not can_tile(logits, ndim) or count * len(table) <= _MAX_UNCHUNKED_SCORES:
        return enumerate_all(logits)

    def in_chunks(stack: Array) -> tuple[Array, Array]:
        return in_rematerialised_tiles(enumerate_all, stack, math.ceil(len(stack) / math.ceil(ratio / 2)))

    return over_local_stacks(in_chunks, logits, ndim)


def _enumerate(table: np.ndarray, logits: Array) -> tuple[Array, Array]:
    """`(..., edges)` logits give the value and the marginals."""
    matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    uses = table.astype(logits.dtype)
    most_edges = int(table.sum(1).max())
    is_finite = jnp.isfinite(logits)
    zero_or_nan = nan_unless((logits < jnp.inf).all(-1, keepdims=True), logits.dtype)
    finite = jnp.where(is_finite, logits, 0) * (1 + zero_or_nan)  # as a factor, the NaN reaches the gradient too
    multiples = lax.stop_gradient(_COARSE_UNIT * jnp.trunc(finite / _COARSE_UNIT))
    rest = finite - multiples
    first, *others = _slices(_HEADROOM * multiples, most_edges)

    # A product cannot take -inf. The stand-in outweighs all the edges of a matching, even at the dtype's end.
    never = float(jnp.finfo(logits.dtype).min) * _HEADROOM * 4 * most_edges
    scores = matmul(jnp.where(is_finite, first, never), uses.T)
    tops = [scores.max(-1, keepdims=True)]
    exists = tops[0] > never / 2
    for part in others:
        scores = (scores - tops[-1]) + matmul(part, uses.T)
        tops.append(scores.max(-1, keepdims=True))
    scores = (scores - tops[-1]) / _HEADROOM + matmul(rest, uses.T)

    shift = lax.stop_gradient(scores.max(-1, keepdims=True))
    weights = jnp.exp(scores - shift)
    total = weights.sum(-1, keepdims=True)
    value = jnp.where(
        exists, saturated(functools.reduce(jnp.add, tops) / _HEADROOM) + (shift + jnp.log(total)), -jnp.inf
    )
    marginals = matmul(weights, uses) * jnp.where(exists, 1 / total, 0)
    return (value + zero_or_nan)[..., 0], marginals + zero_or_nan


def _slices(x: Array, terms: int) -> list[Array]:
    """Three that add up to x, by Rump, Ogita and Oishi's extraction.

    The first two hold all the digits of the largest entries, such as padding, and any `terms` of them add up exactly.
    """
    limits = jnp.finfo(x.dtype)
    room = 2.0 ** (math.ceil(math.log2(terms)) + 1)
    power_of_two = room * lax.reduce_precision(jnp.abs(x).max(-1, keepdims=True), limits.nexp, 0)
    slices = []
    for _ in range(2):
        slices.append((x + power_of_two) - power_of_two)
        x -= slices[-1]
        power_of_two *= room * limits.eps
    return [*slices, x]
