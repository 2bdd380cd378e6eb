"""The sweep of `messages.py` in the log domain, where nothing underflows and every step can be differentiated:

    log B_ij = logit_ij + log v_ij − log R_i        log u_ij = −log R_i − c log(1 − B_ij)

Each function takes a tile in logits, with the batch last. It costs an exponential and a logarithm for each pair.

Only a line's leader, a term that is larger than all others, can have a belief above ½. Its complement is the sum of the
rest. They are added up relative to the runner-up, so that the sum keeps its digits however small it is.

A belief or a share is the exponential of its own logarithm, and not a quotient of earlier exponentials. On the CPU, a
second use would give each of those a kernel of its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp.shared.messages import find_normaliser, unmatched_power
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.layouts import Layout, layout_of, line_max
from jaxperm._problem.problem import Problem
from jaxperm._runtime.custom_jvp import dense_tangent, is_constant
from jaxperm._runtime.settings import with_default_settings


class Floors(NamedTuple):
    """For log(1 − B). They have no derivative."""

    least: Array | float = -1e30
    # Of a pair that is its line's only choice. Once the edges in no matching are gone, its message does not matter.
    forced: Array | float = 0.0


class LogBeliefs(NamedTuple):
    """One side's beliefs."""

    pairs: Array  # (n, m, batch)
    normaliser: Array  # (n or m, batch) log R
    unmatched: Array | None  # (n or m, batch)


class Jacobian(NamedTuple):
    """Of `send`. It is all that a backward pass has to store."""

    rest: Array  # (n, m, batch) each term over the runner-up, and -1 for the leader
    lines: Array  # (7, n or m, batch) the fields of `_Line`


class _Line(NamedTuple):
    runner_up: Array  # its belief
    leader: Array  # likewise
    log_unmatched: Array
    log_complement: Array  # the leader's
    # The shares in that complement, which are 0 where a floor holds it:
    runner_up_share: Array
    rest_share: Array
    unmatched_share: Array


class Received(NamedTuple):
    """What a side has worked out on the way to its messages. A loop can carry this without another pass."""

    rest: Array  # as in `Jacobian`
    line: _Line
    normaliser: Array  # as in `LogBeliefs`
    unmatched: Array | None

    def beliefs(self, layout: Layout, side: int) -> Array:
        leader, runner_up = (layout.broadcast(x, side) for x in (self.line.leader, self.line.runner_up))
        return jnp.where(self.rest < 0, leader, self.rest * runner_up)

    def messages(self, tile: Problem, side: int) -> Array:
        layout, fraction = layout_of(tile), 1 if tile.fraction is None else tile.fraction
        return -layout.broadcast(self.normaliser, side) - fraction * _log_complements(
            layout, self.rest, self.line, side
        )


def normalise(tile: Problem, messages: Array | float, side: int) -> LogBeliefs:
    """A side's log-beliefs, given the other side's log-messages."""
    layout = layout_of(tile)
    terms = tile.edges.pairs + messages
    scale = line_max(layout, *lax.stop_gradient((terms, tile.edges.unmatched(side))), side)
    terms -= layout.broadcast(scale, side)
    normaliser, unmatched = _find_normaliser(tile, layout.sum(jnp.exp(terms), side), scale, side)
    return LogBeliefs(terms - layout.broadcast(normaliser, side), scale + normaliser, unmatched)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))  # a bare one will do, since the body has the same derivatives
def send(tile: Problem, messages: Array, side: int, floors: Floors) -> tuple[Array, LogBeliefs]:
    """A side's log-messages and log-beliefs, given the other side's log-messages."""
    return linearise_send(tile, messages, side, floors)[:2]


def linearise_send(tile: Problem, messages: Array, side: int, floors: Floors) -> tuple[Array, LogBeliefs, Jacobian]:
    own, pairs = _receive(tile, messages, side, floors)
    beliefs = LogBeliefs(pairs, own.normaliser, own.unmatched)
    return own.messages(tile, side), beliefs, Jacobian(own.rest, jnp.stack(own.line))


def send_without_derivative(tile: Problem, messages: Array, side: int, floors: Floors) -> tuple[Array, Received]:
    own, _ = _receive(tile, messages, side, floors)
    return own.messages(tile, side), own


def _receive(tile: Problem, messages: Array, side: int, floors: Floors) -> tuple[Received, Array]:
    """With the log-beliefs of the pairs."""
    layout = layout_of(tile)
    terms = tile.edges.pairs + messages
    first, second = layout.two_largest(terms, side)
    second = lax.stop_gradient(second)
    is_leader = terms > layout.broadcast(second, side)
    rest = jnp.exp(jnp.where(is_leader, 0, terms - layout.broadcast(finite_or_zero(second), side)))
    rest = jnp.where(is_leader, -1, rest)
    rest_sum = layout.sum(rest, side) + (first > second)

    # From here on, logarithms over lines are relative to the scale.
    own = tile.edges.unmatched(side)
    scale = lax.stop_gradient(finite_or_zero(first if own is None else jnp.maximum(first, own)))
    log_leader = jnp.where(first > second, first - scale, -jnp.inf)
    log_runner_up = jnp.maximum(second - scale, jnp.finfo(scale.dtype).min)
    sums = jnp.exp(log_leader) + rest_sum * jnp.exp(log_runner_up)
    normaliser, unmatched = _find_normaliser(tile, sums, scale, side)

    log_leader, log_runner_up = log_leader - normaliser, log_runner_up - normaliser
    log_unmatched = scale - jnp.inf if unmatched is None else unmatched
    complement = _leader_complement(rest_sum, log_runner_up, unmatched, floors)
    line = _Line(jnp.exp(log_runner_up), jnp.exp(log_leader), log_unmatched, *complement)
    pairs = (terms - layout.broadcast(scale, side)) - layout.broadcast(normaliser, side)
    return Received(rest, line, scale + normaliser, unmatched), pairs


def _leader_complement(
    rest_sum: Array, log_runner_up: Array, log_unmatched: Array | None, floors: Floors
) -> tuple[Array, Array, Array, Array]:
    """The last four fields of `_Line`. The logarithms are those of beliefs."""
    is_forced = rest_sum == 0
    if log_unmatched is None:
        scale, total = log_runner_up, rest_sum
    else:
        is_forced &= log_unmatched == -jnp.inf
        scale = lax.stop_gradient(jnp.maximum(log_runner_up, log_unmatched))
        total = rest_sum * jnp.exp(log_runner_up - scale) + jnp.exp(log_unmatched - scale)
    log_total = jnp.log(jnp.maximum(total, 0.5))
    floor = lax.stop_gradient(jnp.where(is_forced, floors.forced, floors.least))
    is_free = ~is_forced & (scale + log_total > floor)

    def share(log_belief: Array) -> Array:
        return jnp.exp(jnp.where(is_free, log_belief, -jnp.inf) - scale - log_total)

    runner_up = share(log_runner_up)
    # Under `vmap` over an explicit mesh axis, a constant 0 could not be stacked with the other fields.
    unmatched = 0 * runner_up if log_unmatched is None else share(log_unmatched)
    return jnp.where(is_free, scale + log_total, floor), runner_up, rest_sum * runner_up, unmatched


def _log_complements(layout: Layout, rest: Array, line: _Line, side: int) -> Array:
    of_rest = jnp.log(1 - rest * layout.broadcast(line.runner_up, side))
    return jnp.where(rest < 0, layout.broadcast(line.log_complement, side), of_rest)


def change_of_send(
    tile: Problem, jacobian: Jacobian, d_tile: Problem, d_messages: Array, side: int
) -> tuple[Array, LogBeliefs]:
    """The tangents of the results of `send`. Only the edges and the fraction of `d_tile` count."""
    layout, line = layout_of(tile), _Line(*jnp.unstack(jacobian.lines))
    fraction, power = 1 if tile.fraction is None else tile.fraction, unmatched_power(tile.fraction)
    is_leader, rest = jacobian.rest < 0, jnp.maximum(jacobian.rest, 0)
    d_terms = d_tile.edges.pairs + d_messages
    d_rest = layout.sum(rest * d_terms, side)
    d_leader = layout.sum_once(jnp.where(is_leader, d_terms, 0), side)
    d_normaliser = line.runner_up * d_rest + line.leader * d_leader
    d_complement, d_unmatched = line.runner_up_share * d_rest, None

    if (d_own := d_tile.edges.unmatched(side)) is not None:
        if d_tile.fraction is not None:  # a change of the logit can stand in for that of the power
            d_own -= finite_or_zero(line.log_unmatched) / 2 * d_tile.fraction
        unmatched = jnp.exp(line.log_unmatched)
        d_normaliser = (d_normaliser + power * unmatched * d_own) / (1 + (power - 1) * unmatched)
        d_unmatched = jnp.where(line.log_unmatched > -jnp.inf, power * (d_own - d_normaliser), 0)
        d_complement += line.unmatched_share * d_unmatched
    d_complement -= line.rest_share * d_normaliser

    beliefs = rest * layout.broadcast(line.runner_up, side)
    d_pairs = d_terms - layout.broadcast(d_normaliser, side)
    d_complements = jnp.where(is_leader, layout.broadcast(d_complement, side), beliefs / (beliefs - 1) * d_pairs)
    d_outgoing = -layout.broadcast(d_normaliser, side) - fraction * d_complements
    if d_tile.fraction is not None:
        d_outgoing -= _log_complements(layout, jacobian.rest, line, side) * d_tile.fraction
    return d_outgoing, LogBeliefs(d_pairs, d_normaliser, d_unmatched)


def tangent_of_tile(tangent: Problem, tile: Problem) -> Problem:
    """For `change_of_send`, from a tangent that may hold symbolic zeros. A constant fraction has none."""
    d_fraction = None if is_constant(tangent.fraction) else tangent.fraction
    return Problem(dense_tangent(tangent.edges, tile.edges), True, fraction=d_fraction)


@functools.partial(send.defjvp, symbolic_zeros=True)
@with_default_settings
def _send_jvp(
    side: int, primals: tuple[Problem, Array, Floors], tangents: tuple[Problem, Array, Floors]
) -> tuple[tuple[Array, LogBeliefs], tuple[Array, LogBeliefs]]:
    """JAX's own derivative would store several arrays over the pairs, and take twice as long."""
    tile, messages, floors = primals
    outgoing, beliefs, jacobian = linearise_send(tile, messages, side, floors)
    push_forward = jax.checkpoint(functools.partial(change_of_send, side=side), prevent_cse=False)
    change = push_forward(tile, jacobian, tangent_of_tile(tangents[0], tile), dense_tangent(tangents[1], messages))
    return (outgoing, beliefs), change


def _find_normaliser(tile: Problem, sums: Array, scale: Array, side: int) -> tuple[Array, Array | None]:
    """log R − scale, and the log-belief in staying unmatched. The `sums` are over exp(scale)."""
    logits = tile.edges.unmatched(side)
    if logits is None:
        return jnp.log(jnp.where(sums > 0, sums, 1)), None
    is_possible = logits > -jnp.inf
    sums = jnp.where((sums > 0) | is_possible, sums, 1)  # a line without any choice
    normaliser = jnp.log(find_normaliser(sums, jnp.exp(logits - scale), tile.fraction))
    share = jnp.where(is_possible, logits, scale) - scale - normaliser  # -inf would make the power's derivative NaN
    return normaliser, jnp.where(is_possible, unmatched_power(tile.fraction) * share, -jnp.inf)
