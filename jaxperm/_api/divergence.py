"""The divergence of one distribution over matchings from another, as that of Bregman for the log-partition."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._api import methods
from jaxperm._assignment.max_weight import match_tile
from jaxperm._bp.preconditioning import precondition_by_matching
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.arrays import is_readable
from jaxperm._problem.config import Config
from jaxperm._problem.layouts import layout_of
from jaxperm._problem.problem import ROWS, Edges, Problem, nan_unless
from jaxperm._problem.sparse import first_listings
from jaxperm._runtime.batching import call_per_item, in_tiles_batch_last, over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.loops import only_if


def require_alike(own: Arguments, other: Arguments) -> None:
    """Raise unless the fractions and the counts agree. Traced ones cannot be checked, and give NaN."""
    if is_readable(own.fraction, other.fraction) and not _same_fraction(np, own, other).all():
        raise ValueError("kl_divergence needs the same fraction for both distributions")
    lines = own.col_counts, own.col_mask, other.col_counts, other.col_mask
    if is_readable(lines) and not _same_counts(np, own, other).all():
        raise ValueError("kl_divergence needs the same col_counts for both distributions, but for masked columns")


def _same_fraction(xp: ModuleType, own: Arguments, other: Arguments) -> Array:
    return xp.equal(*(xp.asarray(1 if x.fraction is None else x.fraction) for x in (own, other)))


def _same_counts(xp: ModuleType, own: Arguments, other: Arguments) -> Array:
    same = xp.equal(*(xp.asarray(1 if x.col_counts is None else x.col_counts) for x in (own, other)))
    for mask in (own.col_mask, other.col_mask):
        same = same if mask is None else same | ~xp.asarray(mask)
    return xp.atleast_1d(same).all(-1)


@compiled
def _are_alike(own: Arguments, other: Arguments) -> Array:
    return _same_fraction(jnp, own, other) & _same_counts(jnp, own, other)


def kl_divergence(first: Arguments, second: Arguments, configs: tuple[Config, Config]) -> tuple[Array, Array]:
    """For logits of one shape and batch. Also which matrices converged."""
    own, value, beliefs, converged = methods.reduced(first.problem(), configs[0], with_beliefs=True)
    other, other_value, _, other_converged = methods.reduced(second.problem(), configs[1])
    divergence, clashes, has_clash = _compare(own, other, beliefs, value, other_value, _are_alike(first, second))
    if not is_readable(has_clash) or has_clash.any():
        divergence = _infinite_where_taken(divergence, own, clashes, has_clash)
    return divergence, converged & other_converged


@compiled
def _compare(
    own: Problem, other: Problem, beliefs: Edges, value: Array, other_value: Array, are_alike: Array
) -> tuple[Array, Edges, Array]:
    """The divergence over the edges that both allow; those that only `own` allows; and which matrices have any."""
    theirs = _logits_at(own, other)
    if not own.edges.has_slack:
        theirs = Edges(theirs.pairs)
    elif not theirs.has_slack:
        theirs = Edges(theirs.pairs, *(jnp.full_like(line, -jnp.inf) for line in own.edges[1:]))
    clashes = jax.tree.map(lambda x, y: (x > -jnp.inf) & (y == -jnp.inf), own.edges, theirs)

    def difference(x: Array, y: Array, belief: Array) -> Array:
        counts = (belief > 0) & (y > -jnp.inf)
        return jnp.where(counts, y, 0) - jnp.where(counts, x, 0)

    # A row's beliefs add up to 1 only within `tol`, which would let a large constant along it through.
    changes = jax.tree.map(difference, own.edges, theirs, beliefs)
    by_pair = own.all_copies(Edges(beliefs.pairs)).pairs
    mass, mean = (own.line_sums(by_pair * x, ROWS) for x in (1, changes.pairs))
    if beliefs.has_slack:
        mass, mean = mass + beliefs.rows, mean + beliefs.rows * changes.rows
    expected = (mean / jnp.where(mass > 0, mass, 1)).sum(-1)
    if beliefs.has_slack:
        expected += (own.all_copies(beliefs).cols * changes.cols).sum(-1)
        # A masked column has one copy, however many the other distribution gives it.
        more_copies = (1 if other.counts is None else other.counts) - (1 if own.counts is None else own.counts)
        expected += (more_copies * beliefs.cols * finite_or_zero(theirs.cols)).sum(-1)

    exist = (value != -jnp.inf) & (other_value != -jnp.inf)
    divergence = jnp.where(exist, other_value, 0) - jnp.where(exist, value + expected, 0)
    divergence -= lax.stop_gradient(jnp.minimum(divergence, 0))  # only rounding makes it negative
    is_valid = ~jnp.isnan(value) & ~jnp.isnan(other_value) & are_alike
    return divergence + nan_unless(is_valid, divergence.dtype), clashes, own.total(clashes) > 0


def _logits_at(own: Problem, other: Problem) -> Edges:
    """The other's logits, at the pairs that `own` stores."""
    if own.pattern is None or other.pattern is None:
        return other.edges._replace(pairs=own.gather(other.dense().edges.pairs, -jnp.inf))

    def look_up(logits: Array, *indices: Array) -> Array:
        rows, cols = (
            jnp.append(jnp.where(logits > -jnp.inf, indices[0], -1), indices[2]),
            jnp.append(indices[1], indices[3]),
        )
        return logits.at[call_per_item(first_listings, rows, cols)[len(logits) :]].get(mode="fill", fill_value=-jnp.inf)

    indices = other.pattern.rows, other.pattern.cols, own.pattern.rows, own.pattern.cols
    return other.edges._replace(pairs=over_items(look_up, len(own.batch_shape))(other.edges.pairs, *indices))


@compiled
def _infinite_where_taken(divergence: Array, own: Problem, clashes: Edges, has_clash: Array) -> Array:
    """The beliefs cannot tell which edges some matching takes, since they underflow. The structure can."""

    def is_taken(tile: tuple[Problem, Edges, Array]) -> Array:
        (problem, clashes, wanted), layout = tile, layout_of(tile[0])

        def look(_: Array) -> Array:
            best = match_tile(layout, problem.marked_logits(), wanted)
            kept = precondition_by_matching(layout, best, keep_negligible=True).logits
            pairs, *lines = jax.tree.leaves(jax.tree.map(lambda x, clash: (x > -jnp.inf) & clash, kept, clashes))
            return best.feasible & jnp.concatenate([layout.max(pairs.astype(jnp.int32), ROWS) > 0, *lines]).any(0)

        return only_if(wanted.any(), look, wanted, reads=tile)

    inputs = lax.stop_gradient(own), clashes, has_clash & ~jnp.isnan(divergence)
    return jnp.where(in_tiles_batch_last(is_taken, inputs, has_clash.ndim, own.pair_shape), jnp.inf, divergence)
