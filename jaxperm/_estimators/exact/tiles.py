"""The exact sums for one tile: which algorithm suits its shape, and how many matrices it holds."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.exact import forward_backward, glynn, subsets
from jaxperm._estimators.exact.semirings import LOGITS, NEVER, WEIGHTS
from jaxperm._estimators.scaling import scale_square_stack
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.batching import in_tiles, with_batch_last
from jaxperm._runtime.platforms import Platform
from jaxperm._runtime.trees import map_arrays

Inputs = TypeVar("Inputs")
Result = TypeVar("Result")

# These were chosen on uniform stacks.
_CPU_SLOTS = 64
_CPU_TABLE_ENTRIES = 2**20


def square_values(problem: Problem) -> Array:
    """For a problem without slack, of any batch shape. It has no derivative."""
    n = problem.shape[0]

    def size(platform: Platform) -> int:
        if not platform.on_cpu:
            return platform.tile(2**n + n * n)
        return platform.tile(n * 2**n) if n > subsets.MAX_SIDE_BY_SIDE else _CPU_SLOTS

    return in_tiles(_square_values, problem, len(problem.batch_shape), size)


def _square_values(tile: Problem) -> Array:
    """For one leading batch axis."""
    scaled = scale_square_stack(tile)
    if len(scaled.weights.pairs) <= subsets.MAX_SIDE_BY_SIDE:
        return scaled.restore(subsets.log_small_permanents(scaled.weights.pairs))
    by_subsets = functools.partial(jax.vmap(subsets.log_large_permanent, in_axes=-1), scaled.weights.pairs)
    by_glynn, is_accurate = jax.vmap(glynn.log_permanent, in_axes=-1)(scaled.weights.pairs)
    is_done = is_accurate | ~jnp.isfinite(scaled.offset)
    return scaled.restore(lax.cond(is_done.all(), lambda: by_glynn, lambda: jnp.where(is_done, by_glynn, by_subsets())))


def value_with_slack(weights: Edges) -> Array:
    """Here and below, the batch is last."""
    return forward_backward.log_permanent(_wide(weights, like=weights))


def value_and_gradient(weights: Edges) -> tuple[Array, Edges]:
    """A small gradient would not survive any cancellation, so this goes without Glynn's formula."""
    subsets.require_room_for_tables(weights.pairs.shape[:2])
    if weights.has_slack:
        values, edges = forward_backward.log_permanent_and_gradient(_wide(weights, like=weights))
        return values, _wide(edges, like=weights)
    if len(weights.pairs) <= subsets.MAX_SIDE_BY_SIDE:
        permanents, cofactors = subsets.small_permanents_and_cofactors(WEIGHTS, weights.pairs)
        return jnp.log(permanents), Edges(cofactors / permanents)
    of_one = jax.value_and_grad(subsets.log_large_permanent)
    values, pairs = (of_one if weights.pairs.ndim == 2 else jax.vmap(of_one, -1, -1))(weights.pairs)
    return values, Edges(pairs)


def gradient(weights: Edges) -> Edges:
    return value_and_gradient(weights)[1]


def log_marginals(logits: Edges) -> Edges:
    subsets.require_room_for_tables(logits.pairs.shape[:2])
    logits = map_arrays(lambda x: jnp.where(x > NEVER, x, NEVER), logits)
    if logits.has_slack:
        values, cofactors = forward_backward.log_permanent_and_cofactors(_wide(logits, like=logits))
        return map_arrays(lambda x, y: x + y - values, logits, _wide(cofactors, like=logits))
    if len(logits.pairs) <= subsets.MAX_SIDE_BY_SIDE:
        values, pairs = subsets.small_permanents_and_cofactors(LOGITS, logits.pairs)
        return Edges(logits.pairs + pairs - values)
    never = jnp.full_like(logits.pairs[0], NEVER)
    return Edges(log_marginals(Edges(logits.pairs, never, never)).pairs)


def _wide(edges: Edges, like: Edges) -> Edges:
    """Transposed if `like` has more rows than columns. Doing that twice gives the original."""
    return edges.transposed() if like.pairs.shape[0] > like.pairs.shape[1] else edges


def _tile_size(shape: tuple[int, ...], platform: Platform) -> int:
    """For a table of all subsets for each line of the longer side."""
    entries = 2 ** min(shape) * max(shape)
    return max(1, min(_CPU_SLOTS, _CPU_TABLE_ENTRIES // entries)) if platform.on_cpu else platform.tile(entries)


def over_stack(function: Callable[[Inputs], Result], inputs: Inputs) -> Result:
    """For a function that takes and gives the batch last. The first array of the inputs is over the pairs."""
    *batch, n, m = jax.tree.leaves(inputs)[0].shape
    return in_tiles(with_batch_last(function), inputs, len(batch), functools.partial(_tile_size, (n, m)))
