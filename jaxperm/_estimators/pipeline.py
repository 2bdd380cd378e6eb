"""The way from a caller's arguments to a random estimate, which `log_permanent_sampled` and `estimate` share.

The two differ only in their `Estimator`. No random choice is differentiated. The derivatives in the logits are defined
as estimates of the true ones:

    of the value       the estimated marginals
    of the marginals   the covariance of the edges, over samples of the Markov chain in `mcmc/`
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._estimators.draws import sample_by_chains
from jaxperm._estimators.guide import Guide, find_guide
from jaxperm._estimators.mcmc.chains import Schedule, shares_of_edges
from jaxperm._estimators.random_estimate import RandomEstimate
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arithmetic import finite_or_zero
from jaxperm._problem.layouts import gather
from jaxperm._problem.problem import COLS, Edges, Problem, per_matrix, present
from jaxperm._problem.sparse import MAX_DENSE_ENTRIES
from jaxperm._runtime.batching import over_items
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, no_tangent, with_custom_jvp
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.trees import map_arrays

# An edge list at least this full is made dense. The particle filter costs less for each sample there.
_DENSE_ENTRIES_PER_PAIR = 32
# A state of the frontier sum has a bit for each line of the smaller side. That side may have this many, or more while
# all states together have no more bits than the second number.
_MAX_SIDE, _MAX_BITS = 2**16, 2**28
# The covariance comes from this many samples at most, which have this many rows at most in all.
_MAX_SAMPLES, _MAX_SAMPLED_ROWS = 4096, 2**24
_SAMPLES_PER_CHAIN = 32
_SPACING = 1 / 16  # on a flat matrix, each row moves about once between two samples


@dataclasses.dataclass(frozen=True)
class Estimator:
    run: Callable[["Estimator", Array, Guide], RandomEstimate]  # for a stack
    samples: int  # its effort
    width: int  # of the frontier sum
    with_marginals: bool


def run_estimator(
    estimator: Estimator, key: Array, arguments: Arguments, caller: str
) -> tuple[Problem, RandomEstimate]:
    """The problem in logits, and its estimate with any marginals on its edges."""
    _require_room(estimator, arguments, caller)
    given = arguments.problem().in_logits()
    problem = given.dense() if _is_made_dense(given) else given
    estimate = _estimate(estimator, key, problem, find_guide(lax.stop_gradient(problem)))
    if estimate.marginals is None or problem is given:
        return given, estimate
    marginals = estimate.marginals._replace(pairs=given.gather(estimate.marginals.pairs, 0))
    return given, estimate._replace(marginals=marginals)


def _require_room(estimator: Estimator, arguments: Arguments, caller: str) -> None:
    if arguments.col_counts is not None:
        arguments.require_dense(f"{caller} with col_counts", "log_permanent stays sparse")
    limit = max(_MAX_SIDE, _MAX_BITS // estimator.width)
    if min(arguments.shape) > limit:
        raise ValueError(
            f"at this effort {caller} stops at {limit:,} on the smaller side, because of the memory that it would "
            f"need; got {arguments.shape}. Lower the effort, split the matrix into its blocks, or use log_permanent"
        )


def _is_made_dense(problem: Problem) -> bool:
    """The frontier sum takes no counts."""
    entries = math.prod(problem.shape)
    is_full = entries <= min(_DENSE_ENTRIES_PER_PAIR * math.prod(problem.pair_shape), MAX_DENSE_ENTRIES)
    return is_full or problem.counts is not None


def _estimate_jvp(
    estimator: Estimator, primals: tuple[Array, Problem, Guide], tangents: tuple[Array, Problem, Guide]
) -> tuple[RandomEstimate, RandomEstimate]:
    key, problem, guide = primals
    direction = dense_tangent(tangents[1].edges, problem.edges)
    estimate = _estimate(dataclasses.replace(estimator, with_marginals=True), key, problem, guide)
    marginals = present(estimate.marginals)
    change = problem.dot(marginals if direction.has_slack else Edges(marginals.pairs), direction)
    if not estimator.with_marginals:
        estimate = estimate._replace(marginals=None)
        return estimate, no_tangent(estimate)._replace(log_value=change)
    covariance = _times_covariance(estimator.samples, key, problem.edges, guide, direction)
    return estimate, no_tangent(estimate)._replace(log_value=change, marginals=covariance)


@functools.partial(compiled, static_argnums=0)
@functools.partial(jax.checkpoint, static_argnums=0)  # so that reverse mode samples only if the result is used
@with_default_settings
def _times_covariance(count: int, key: Array, logits: Edges, guide: Guide, direction: Edges) -> Edges:
    """The change in the marginals of fixed samples, which are reweighted as the logits change. It has every order."""
    count = max(2, min(count, _MAX_SAMPLES, _MAX_SAMPLED_ROWS // guide.scaled.shape[0]))
    chains = math.ceil(count / _SAMPLES_PER_CHAIN)
    schedule = Schedule(chains, count // chains, spacing=_SPACING)
    samples = sample_by_chains(key, guide, schedule).edges
    exists = jnp.isfinite(guide.log_scale)

    def marginals(logits: Edges) -> Edges:
        changes = map_arrays(lambda x: finite_or_zero(x) - lax.stop_gradient(finite_or_zero(x)), logits)
        shares: Edges = over_items(_reweighted_shares, exists.ndim)(guide.scaled, samples, changes)
        return map_arrays(lambda x: jnp.where(per_matrix(exists, x), x, 0), shares)

    covariance: Edges = jax.jvp(marginals, (logits,), (direction,))[1]
    return covariance


def _reweighted_shares(scaled: Problem, samples: Array, changes: Edges) -> Edges:
    """For one matrix. A pair gains its own change, and loses that of leaving its column unmatched."""
    pairs, rows = changes.pairs, jnp.zeros_like(scaled.edges.rows)
    if changes.has_slack:
        pairs, rows = pairs - scaled.broadcast(changes.cols, COLS), changes.rows
    log_weights = gather(jnp.append(pairs, rows), samples).sum(1)
    return shares_of_edges(scaled, samples, jax.nn.softmax(log_weights))


_estimate = with_custom_jvp(lambda estimator, key, _, guide: estimator.run(estimator, key, guide), _estimate_jvp)
