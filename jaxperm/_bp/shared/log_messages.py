"""The sweep of `messages.py` in the log domain, where nothing underflows and every step can be differentiated:

    log B_ij = logit_ij + log v_ij − log R_i        log u_ij = −log R_i − c log(1 − B_ij)

Each function takes a tile in logits, with the batch last. It costs an exponential and a logarithm for each pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.shared.messages import find_normaliser, unmatched_power
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.layouts import Layout, layout_of, line_max
from jaxperm._problem.problem import Problem
from jaxperm._runtime.settings import with_default_settings

_NEVER = -1e30  # in place of -inf, in sums that have derivatives


class Floors(NamedTuple):
    """For log(1 − B)."""

    least: Array | float = _NEVER
    # Of a pair that is its line's only choice. Once the edges in no matching are gone, its message does not matter.
    forced: Array | float = 0.0


class LogBeliefs(NamedTuple):
    """One side's beliefs."""

    pairs: Array  # (n, m, batch)
    normaliser: Array  # (n or m, batch) log R
    unmatched: Array | None  # (n or m, batch)


class Received(NamedTuple):
    """What a side's beliefs are made of: `log B = (terms − scale) − normaliser`."""

    terms: Array  # (n, m, batch)
    scale: Array  # (n or m, batch)
    normaliser: Array  # (n or m, batch) log R − scale
    unmatched: Array | None  # (n or m, batch) the log-belief in staying unmatched

    def log_beliefs(self, layout: Layout, side: int) -> LogBeliefs:
        pairs = (self.terms - layout.broadcast(self.scale, side)) - layout.broadcast(self.normaliser, side)
        return LogBeliefs(pairs, self.scale + self.normaliser, self.unmatched)


def normalise(tile: Problem, messages: Array | float, side: int) -> LogBeliefs:
    """A side's log-beliefs, given the other side's log-messages."""
    layout = layout_of(tile)
    terms = tile.edges.pairs + messages
    scale = line_max(layout, *lax.stop_gradient((terms, tile.edges.unmatched(side))), side)
    terms -= layout.broadcast(scale, side)
    normaliser, unmatched = _log_normaliser(tile, layout.sum(jnp.exp(terms), side), scale, side)
    return LogBeliefs(terms - layout.broadcast(normaliser, side), scale + normaliser, unmatched)


def send(
    tile: Problem, messages: Array | float, side: int, floors: Floors, has_derivative: bool = True
) -> tuple[Array, Received]:
    """A side's log-messages, given the other side's; and what it received.

    Only a line's leader, a term that is larger than all others, can have a belief above ½. Its complement is the sum of
    the rest. They are added up relative to the runner-up, so that the sum keeps its digits however small it is.
    Without a derivative it takes fewer passes over the terms.
    """
    layout, fraction = layout_of(tile), 1 if tile.fraction is None else tile.fraction
    terms = tile.edges.pairs + messages
    first, ties, second = layout.top(lax.stop_gradient(terms), side)
    second = jnp.where(ties > 1, first, second)
    is_leader = terms > layout.broadcast(second, side)
    rest = jnp.exp(jnp.where(is_leader, -jnp.inf, terms - layout.broadcast(finite_or_zero(second), side)))
    rest_sum = layout.sum(rest, side)
    leader = layout.sum_once(jnp.where(is_leader, terms, 0), side) if has_derivative else first
    leader = jnp.where(first > second, leader, -jnp.inf)

    # From here on, logarithms over lines are relative to the scale.
    own = tile.edges.unmatched(side)
    scale = finite_or_zero(first if own is None else jnp.maximum(first, lax.stop_gradient(own)))
    rest_scale = jnp.maximum(second - scale, _NEVER)
    sums = jnp.exp(leader - scale) + rest_sum * jnp.exp(rest_scale)
    normaliser, unmatched = _log_normaliser(tile, sums, scale, side)

    leader_complement = jnp.log(jnp.where(rest_sum > 0, rest_sum, 1)) + rest_scale - normaliser
    is_forced = second == -jnp.inf
    if unmatched is not None:
        leader_complement = jnp.logaddexp(leader_complement, jnp.maximum(unmatched, _NEVER))
        is_forced &= unmatched == -jnp.inf
    leader_complement = jnp.where(is_forced, floors.forced, jnp.maximum(leader_complement, floors.least))

    beliefs = rest * layout.broadcast(jnp.exp(rest_scale - normaliser), side)
    complements = jnp.where(is_leader, layout.broadcast(leader_complement, side), jnp.log(1 - beliefs))
    outgoing = -layout.broadcast(scale + normaliser, side) - fraction * complements
    return outgoing, Received(terms, scale, normaliser, unmatched)


def send_bethe(tile: Problem, messages: Array, side: int, floor: Array | float) -> tuple[Array, Received]:
    """`send` at a fraction of 1, for no derivative. A message is minus the log-sum-exp of the line's other terms.

    Staying unmatched is then one term more, and needs no normaliser of its own. All but the largest terms are added up
    relative to the runner-up, and have beliefs of at most ½.
    """
    layout, own = layout_of(tile), tile.edges.unmatched(side)
    terms = tile.edges.pairs + messages
    first, ties, second = layout.top(terms, side)
    rest_scale = jnp.maximum(second if own is None else jnp.maximum(second, own), jnp.finfo(terms.dtype).min)
    scale = jnp.maximum(first, rest_scale)

    is_first = terms > layout.broadcast(rest_scale, side)
    rest = jnp.exp(jnp.where(is_first, -jnp.inf, terms - layout.broadcast(rest_scale, side)))
    rest_sum = layout.sum(rest, side)
    if own is not None:
        rest_sum += jnp.exp(own - rest_scale)
    ratio = jnp.exp(rest_scale - scale)
    total = jnp.maximum(jnp.where(first > rest_scale, ties, 0) + ratio * rest_sum, 1)  # 1 for a line without any choice
    normaliser = jnp.log(total)

    is_alone = ties == 1
    to_first = -jnp.where(is_alone, rest_scale, scale) - jnp.log(jnp.where(is_alone, rest_sum, total - 1))
    beliefs = rest * layout.broadcast(ratio / total, side)
    to_rest = -layout.broadcast(scale + normaliser, side) - jnp.log(1 - beliefs)
    outgoing = jnp.where(is_first, layout.broadcast(to_first, side), to_rest)
    outgoing = jnp.minimum(outgoing, -layout.broadcast(scale + floor, side))
    return outgoing, Received(terms, scale, normaliser, None if own is None else own - scale - normaliser)


def _log_normaliser(tile: Problem, sums: Array, scale: Array, side: int) -> tuple[Array, Array | None]:
    """log R − scale, and the log-belief in staying unmatched. `sums` are those of the terms over exp(scale)."""
    logits = tile.edges.unmatched(side)
    if logits is None:
        return jnp.log(jnp.where(sums > 0, sums, 1)), None
    is_possible = logits > -jnp.inf
    sums = jnp.where((sums > 0) | is_possible, sums, 1)  # a line without any choice
    normaliser = _find_log_normaliser(sums, logits - scale, tile.fraction)
    share = jnp.where(is_possible, logits - scale - normaliser, 0)  # the derivative in the power would be NaN at -inf
    return normaliser, jnp.where(is_possible, unmatched_power(tile.fraction) * share, -jnp.inf)


@jax.custom_jvp  # a bare one will do, since the body has the same derivatives
def _find_log_normaliser(sums: Array, logits: Array, fraction: Array | None) -> Array:
    return jnp.log(find_normaliser(sums, jnp.exp(logits), fraction))


@_find_log_normaliser.defjvp
@with_default_settings
def _log_normaliser_jvp(
    primals: tuple[Array, Array, Array | None], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Implicitly, from `sums / R + (exp(logit) / R)^p = 1`, which is far shorter than through Newton's steps."""
    (sums, logits, fraction), (d_sums, d_logits, d_fraction) = primals, tangents
    normaliser = _find_log_normaliser(sums, logits, fraction)
    power, d_power = (1, 0) if fraction is None else jax.jvp(unmatched_power, (fraction,), (d_fraction,))

    is_possible = logits > -jnp.inf
    share = jnp.where(is_possible, logits - normaliser, 0)
    unmatched = jnp.where(is_possible, jnp.exp(power * share), 0)
    reciprocal = jnp.exp(-normaliser)
    change = reciprocal * d_sums + unmatched * (power * d_logits + share * d_power)
    return normaliser, change / (reciprocal * sums + power * unmatched)
