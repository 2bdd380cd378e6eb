"""Tiny dense matrices without counts, of any batch shape, through the table of their matchings in `enumeration.py`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._estimators.exact import enumeration
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.differentiable_tiles import can_tile, in_rematerialised_tiles, over_local_stacks
from jaxperm._runtime.platforms import MAX_REDUCED_WIDTH
from jaxperm._runtime.trees import map_arrays

Result = TypeVar("Result")

# 6 × 6 has 720 matchings, and 5 × 5 with slack 1,546. Beyond those the sum over subsets is faster.
_MAX_MATCHINGS = 1600
_MAX_EDGES = 100
# Scores are held whole up to this many, or this many for each edge. Chunks make 5 × 5 twice as slow on a modelled T4.
_MAX_UNCHUNKED_SCORES = 2**20
_MAX_UNCHUNKED_RATIO = 5
# With the batch last, the CPU compiles in half the time. It runs faster up to 4 × 4, but slower from 5 × 5.
_MAX_BATCH_LAST_MATCHINGS = 100


def applies_to(problem: Problem, copies: int = 0) -> bool:
    """Once it is dense, and has `copies` columns if it has counts."""
    n, m = problem.shape[0], copies or problem.shape[1]
    if n * m > _MAX_EDGES:
        return False
    sizes = range(min(n, m) + 1) if problem.edges.has_slack else [n]
    return sum(math.comb(n, size) * math.perm(m, size) for size in sizes) <= _MAX_MATCHINGS


def value_and_marginals(problem: Problem) -> tuple[Array, Edges]:
    if problem.from_logits:
        value, marginals, _ = sums(problem, None)
        return value, marginals
    value, flat = _enumerate(enumeration.sums_of_weights, problem, numbers_each=sum(problem.shape))
    return value, _as_edges(problem, flat)


def sums(problem: Problem, temperature: Array | None) -> tuple[Array, Edges, Array]:
    """For logits over a temperature: the value times that, the marginals and the entropy."""
    value, marginals, entropy = _enumerate(enumeration.sums_of_logits, problem, temperature)
    return value, _as_edges(problem, marginals), entropy


def log_marginals(problem: Problem) -> Edges:
    """For a problem in logits."""
    n, m = problem.shape
    of_edges = functools.partial(enumeration.log_marginals, groups=[n * m, n * m + n])
    return _as_edges(problem, _enumerate(of_edges, problem, numbers_each=min(n, m)))


def sliced(problem: Problem) -> list[tuple[Edges, Array]]:
    """Logits and values that add up to the problem's, with all but the last times `HEADROOM`. See `Solver.sliced`."""

    def slice_up(table: np.ndarray, logits: Array) -> list[tuple[Array, Array]]:
        scores = enumeration.score(table, logits)
        rest = jnp.where(logits == -jnp.inf, -jnp.inf, scores.rest)
        return [*zip(scores.slices, scores.tops, strict=True), (rest, enumeration.value_of_rest(scores))]

    return [(_as_edges(problem, logits), value) for logits, value in _enumerate(slice_up, problem)]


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


def _enumerate(
    function: Callable[..., Result], problem: Problem, *others: Array | None, numbers_each: int = 1
) -> Result:
    """`function(table, entries, *others)` for each matrix. It holds `numbers_each` for each matching.

    A large stack goes in chunks, whose scores are about half as many again as its entries.
    """
    (n, m), batch, edges = problem.shape, problem.batch_shape, problem.edges
    table = _matchings(n, m, edges.has_slack)
    entries = edges.pairs.reshape(*batch, n * m)
    if edges.has_slack:
        entries = jnp.concatenate([entries, edges.rows, edges.cols], -1)
    inputs = (entries, *others)

    def whole(inputs: tuple[Any, ...]) -> Result:
        return _for_stack(function, table, *inputs)

    scores_each = len(table) * numbers_each
    ratio = scores_each / table.shape[1]
    is_small = not can_tile(inputs, len(batch)) or math.prod(batch) * scores_each <= _MAX_UNCHUNKED_SCORES
    if is_small or len(table) / table.shape[1] <= _MAX_UNCHUNKED_RATIO:
        return whole(inputs)

    def in_chunks(stack: tuple[Any, ...]) -> Result:
        return in_rematerialised_tiles(whole, stack, math.ceil(len(stack[0]) / math.ceil(ratio / 1.5)))

    return over_local_stacks(in_chunks, inputs, len(batch))


def _for_stack(function: Callable[..., Result], table: np.ndarray, entries: Array, *others: Array | None) -> Result:
    """The batch goes last where that pays, and else `vmap` keeps it first."""
    batch = entries.shape[:-1]
    count = math.prod(batch)
    if len(table) > _MAX_BATCH_LAST_MATCHINGS or jax.export.is_symbolic_dim(count) or count > MAX_REDUCED_WIDTH:
        results: Result = over_items(functools.partial(function, table), len(batch))(entries, *others)
        return results
    results = function(table, jnp.moveaxis(entries, -1, 0), *others)
    return map_arrays(lambda x: jnp.moveaxis(x, 0, -1) if x.ndim > len(batch) else x, results)


def _as_edges(problem: Problem, flat: Array) -> Edges:
    n, m = problem.shape
    pairs = flat[..., : n * m].reshape(*problem.batch_shape, n, m)
    return Edges(pairs, flat[..., n * m : -m], flat[..., -m:]) if problem.edges.has_slack else Edges(pairs)
