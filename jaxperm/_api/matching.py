"""A distribution over matchings."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._api import divergence, draws, methods
from jaxperm._api.assignments import as_assignment, is_matching, log_ways, total_logit
from jaxperm._assignment import k_best
from jaxperm._assignment.primal_dual import UNMATCHED
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.checks import check_arguments
from jaxperm._problem.config import Config, check_config, check_stopping, require_plain_numbers
from jaxperm._problem.diagnostics import checked
from jaxperm._problem.padding import Padding, pad, pad_for
from jaxperm._problem.problem import ROWS, Problem, nan_unless
from jaxperm._problem.sparse import Sparse
from jaxperm._runtime.batching import for_each, for_each_with_key
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.export import register_node
from jaxperm._runtime.settings import with_default_settings
from jaxperm._runtime.sharding import has_explicit_mesh, shard_alike


class TopK(NamedTuple):
    """The heaviest matchings, heaviest first.

    Attributes:
        assignments: `(..., k, n)` each row's column, or -1. All -1 beyond the last matching that exists.
        scores: `(..., k)` their total logits, with those of the unmatched lines; -inf beyond the last.
    """

    assignments: Array
    scores: Array


@dataclasses.dataclass(frozen=True)
class StaticArguments:
    """The static part of a `Matching`. Pickles and exported programs hold these fields, so they never change."""

    is_exact: bool
    tol: float | None
    max_iter: int | None
    copies: int = 0


@jax.tree_util.register_pytree_node_class
class Matching:
    """The distribution `p(a) ∝ exp Σ_i logits[i, a[i]]` over assignments. It is a pytree.

    An assignment is `(..., n)` integers: row i's column, or -1 where the row is unmatched or masked. A column is
    used at most once, or as often as `col_counts` says. Its copies are distinct in `log_partition` and `entropy`.

    Args:
        logits: `(..., n, m)` or sparse; -inf forbids a pair. Leading axes are the batch shape.
        method: "bethe" at any size, or "exact" up to 26 on the smaller side.
        row_mask, col_mask, unmatched_rows, unmatched_cols, col_counts, fraction: as for `solve`, with logits for
        weights. tol, max_iter: as for `solve`, as plain numbers.

    Example:
        >>> import jax, jaxperm
        >>> matching = jaxperm.Matching([[0.0, 2.0], [1.0, 0.0]], method="exact")
        >>> print(matching.mode(), f"{jax.numpy.exp(matching.log_prob([1, 0])):.3f}")  # e³ / (1 + e³)
        [1 0] 0.953
        >>> matching.sample(jax.random.key(0), (5,)).shape
        (5, 2)
    """

    @with_default_settings
    def __init__(
        self,
        logits: Any,
        method: str = "bethe",
        *,
        row_mask: Any = None,
        col_mask: Any = None,
        unmatched_rows: Any = None,
        unmatched_cols: Any = None,
        col_counts: Any = None,
        fraction: Any = 1.0,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        given = check_arguments(
            logits, True, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction, col_counts, name="logits"
        )
        require_plain_numbers(tol, max_iter)
        config = check_config(given, method, tol, max_iter)
        tol = None if tol is None else float(tol)
        max_iter = None if max_iter is None else int(max_iter)
        self._method = StaticArguments(config.is_exact, tol, max_iter, config.copies)
        self._arguments = _broadcast(given, given.batch_shape)

    def tree_flatten(self) -> tuple[tuple[Arguments], StaticArguments]:
        return (self._arguments,), self._method

    @classmethod
    def tree_unflatten(cls, method: StaticArguments, children: tuple[Arguments]) -> "Matching":
        matching = object.__new__(cls)
        matching._method, (matching._arguments,) = method, children
        return matching

    def __repr__(self) -> str:
        return f"Matching(logits of shape {getattr(self._arguments.weights, 'shape', None)}, method={self.method!r})"

    @property
    def logits(self) -> Any:
        """An array, or a `Sparse` for such input or a BCOO matrix."""
        given = self._arguments
        if given.pattern is None:
            return given.weights
        if not given.has_dense_results:
            return Sparse.tree_unflatten(given.shape, (given.weights, given.pattern.rows, given.pattern.cols))
        given.require_room_for_results("Matching.logits")
        dense = jnp.full((*given.batch_shape, *given.shape), -jnp.inf, given.weights.dtype)
        first = (0,) * len(given.batch_shape)  # one matrix, broadcast against the masks
        return dense.at[..., given.pattern.rows[first], given.pattern.cols[first]].set(given.weights)

    @property
    def method(self) -> str:
        return "exact" if self._method.is_exact else "bethe"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._arguments.batch_shape

    @property
    def event_shape(self) -> tuple[int]:
        return (self._arguments.shape[0],)

    @with_default_settings
    def log_partition(self) -> Array:
        """`(...,)` the log-permanent of `exp(logits)`."""
        return checked(*log_partition(self._pad().arguments, self._config()))

    @with_default_settings
    def log_prob(self, assignment: Any) -> Array:
        """The log-probability of `(..., n)` assignments, and -inf for what is not a matching.

        Bethe's partition function is too small, so with it the probabilities sum to between 1 and 2^(n/2). A
        lower fraction makes it larger, and the probabilities smaller. With counts this sums over the ways to choose
        the copies, so Bethe's can be above 0.
        """
        assignment = as_assignment(assignment, self._arguments)
        padding = self._pad(assignment)
        return checked(*log_prob(padding.arguments, self._config(), padding.assignment(assignment)))

    @with_default_settings
    def marginals(self) -> Array:
        """`(..., n, m)` the probability that row i is matched to column j."""
        self._arguments.require_room_for_results("Matching.marginals")
        padding = self._pad()
        return padding.crop_pairs(checked(*_marginals(padding.arguments, self._config())))

    @with_default_settings
    def entropy(self) -> Array:
        """`(...,)` in nats: the true entropy, or Bethe's."""
        return checked(*_entropy(self._pad().arguments, self._config()))

    @with_default_settings
    def mode(self) -> Array:
        """`(..., n)` the most likely assignment, with either method. All -1 where there is no matching."""
        padding = pad(self._arguments)
        return padding.crop_line(_mode(padding.arguments), ROWS)

    @with_default_settings
    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """`(*sample_shape, ..., n)` valid assignments. All -1 where there is no matching.

        The draws are exact with `method="exact"`. Otherwise each is chosen by importance weight from 64 proposals of
        `log_permanent_sampled`, which approximates the true distribution, not Bethe's.
        """
        shape = tuple(map(operator.index, np.atleast_1d(sample_shape)))
        if min(shape, default=0) < 0:
            raise ValueError(f"sample_shape must not be negative, got {shape}")
        self._arguments.require_dense("Matching.sample", "the other methods of Matching stay sparse")
        return _sample(arrays.as_key(key), self._arguments, self._config(), shape)

    @with_default_settings
    def top_k(self, k: int) -> TopK:
        """The k heaviest matchings, exactly and with either method. The scores are differentiable in the logits.

        Their log-probabilities are `scores - log_partition()[..., None]`. `k` is static under `jit`. The time is
        O(k n³) for the smaller side n, which may be up to 1,024, and k n m may be up to 2^28. It takes no counts.

        Example:
            >>> import jaxperm
            >>> assignments, scores = jaxperm.Matching([[0.0, 2.0], [1.0, 0.0]]).top_k(3)
            >>> print(assignments.tolist(), scores.tolist())
            [[1, 0], [0, 1], [-1, -1]] [3.0, 0.0, -inf]
        """
        k = arrays.as_count("k", k, 0, k_best.MAX_ENTRIES)
        if self._arguments.col_counts is not None:
            raise ValueError("top_k takes no col_counts: mode() gives the heaviest assignment within them")
        k_best.require_affordable(self._arguments.shape, k)
        return _top_k(self._arguments, k)

    @with_default_settings
    def kl_divergence(self, other: "Matching") -> Array:
        """`(...,)` KL(self ‖ other) in nats, for a distribution of the same method, shape, fraction and counts.

        It is true with `method="exact"`. Otherwise it is the Bregman divergence of the approximate log-partition, which
        is also at least 0. It is +inf where `other` forbids what this one can take, and 0 where this has no matching.
        """
        if not isinstance(other, Matching):
            raise TypeError(f"kl_divergence takes another Matching, got {type(other).__name__}")
        own, theirs = self._arguments, other._arguments
        for name, first, second in (("method", self.method, other.method), ("shape", own.shape, theirs.shape)):
            if first != second:
                raise ValueError(f"kl_divergence needs one {name} for both distributions, got {first} and {second}")
        batch = arrays.broadcast_batches(self=self.batch_shape, other=other.batch_shape)
        divergence.require_alike(own, theirs)
        both = _broadcast(own, batch), _broadcast(theirs, batch)
        both = shard_alike(both, len(batch)) if has_explicit_mesh(both) else both
        return checked(*divergence.kl_divergence(*both, (self._config(), other._config())))

    def _pad(self, *others: Any) -> Padding:
        return pad_for(self._config(), self._arguments, *others)

    def _config(self) -> Config:
        static, given = self._method, self._arguments
        config = check_stopping(static.tol, static.max_iter, given.weights.dtype, (), given.pattern is not None)
        return dataclasses.replace(config, is_exact=static.is_exact, copies=static.copies)


register_node("jaxperm.Matching", Matching, lambda fields: StaticArguments(**fields))


def _broadcast(given: Arguments, batch: tuple[int, ...]) -> Arguments:
    """Give every leaf the batch's axes, so that a Matching can be mapped over."""
    # The caller may go on to change a NumPy array.
    return jax.tree.map(
        lambda x: jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x, given.broadcast_to(batch)
    )


def log_partition(arguments: Arguments, config: Config) -> tuple[Array, Array]:
    return methods.value(arguments.problem(), config)


def log_prob(arguments: Arguments, config: Config, assignment: Array, as_loss: bool = False) -> tuple[Array, Array]:
    """Also which matrices converged. `as_loss` turns the sign, and gives NaN for what is no matching."""
    problem, value, _, converged = methods.reduced(arguments.problem(), config)
    return _log_prob_given(as_loss, arguments, problem, value, assignment), converged


@functools.partial(compiled, static_argnums=0)
def _log_prob_given(as_loss: bool, arguments: Arguments, problem: Problem, value: Array, assignment: Array) -> Array:
    if has_explicit_mesh(assignment, problem):
        batch = jnp.broadcast_shapes(assignment.shape[:-1], value.shape)
        arguments = arguments.broadcast_to(value.shape)

        def widen(x: Array) -> Array:
            return jnp.broadcast_to(x, (*batch, *x.shape[value.ndim :]))

        given = (
            *jax.tree.map(widen, (arguments, problem, value)),
            jnp.broadcast_to(assignment, (*batch, assignment.shape[-1])),
        )
        arguments, problem, value, assignment = shard_alike(given, len(batch))
    is_valid, logit = is_matching(assignment, arguments), total_logit(assignment, arguments, problem)
    impossible = ~is_valid | (logit == -jnp.inf)
    difference = jnp.where(impossible, 0, logit) - jnp.where(impossible & (value == -jnp.inf), 0, value)
    difference -= lax.stop_gradient(jnp.maximum(difference, 0))  # only rounding puts a probability above 1
    difference += log_ways(assignment, arguments, problem)
    difference = jnp.where(impossible & ~jnp.isnan(value), -jnp.inf, difference)
    return nan_unless(is_valid, value.dtype) - difference if as_loss else difference


def _marginals(arguments: Arguments, config: Config) -> tuple[Array, Array]:
    problem = arguments.problem()
    _, beliefs, converged = methods.value_and_beliefs(problem, config)
    return arguments.publish_beliefs(problem, beliefs), converged


def _entropy(arguments: Arguments, config: Config) -> tuple[Array, Array]:
    return methods.with_entropy(arguments.problem(), config)[2:]


@compiled
def _mode(arguments: Arguments) -> Array:
    return draws.mode(arguments.problem())[..., : arguments.shape[ROWS]]


@functools.partial(compiled, static_argnames="k")
def _top_k(arguments: Arguments, k: int) -> TopK:
    problem, n = arguments.problem(), arguments.shape[ROWS]
    fixed, rank = lax.stop_gradient(problem).dense(), functools.partial(k_best.top_k, k=max(k, 1))
    cols, exist = for_each(rank, fixed, len(problem.batch_shape), math.prod(problem.shape) * max(k // 16, 2))
    assignments = jnp.where(exist[..., None], cols[..., :n], UNMATCHED)
    scores = jnp.moveaxis(total_logit(jnp.moveaxis(assignments, -2, 0), arguments, problem), 0, -1)
    is_valid = problem.total(jax.tree.map(lambda x: ~problem.admissible(x), problem.edges)) == 0
    scores = jnp.where(
        exist, jnp.maximum(scores, jnp.finfo(scores.dtype).min), nan_unless(is_valid, scores.dtype)[..., None] - jnp.inf
    )
    # The order comes from differences, which keep their digits. The scores' own rounding must not contradict it.
    finite = lax.stop_gradient(jnp.where(exist, scores, 0))
    scores = jnp.where(exist, lax.cummin(finite, scores.ndim - 1) + (scores - finite), scores)
    return TopK(assignments[..., :k, :], scores[..., :k])


@functools.partial(compiled, static_argnames="shape")
def _sample(key: Array, arguments: Arguments, config: Config, shape: tuple[int, ...]) -> Array:
    batch, (n, m), count = arguments.batch_shape, arguments.shape, math.prod(shape)
    if 0 in (n, m, count):
        return jnp.full((*shape, *batch, n), UNMATCHED, jnp.int32)
    problem = lax.stop_gradient(arguments).problem().dense()
    if config.is_exact:
        draw, m = functools.partial(draws.exact_draws, count=count, copies=config.copies), config.copies or m
        entries = max(n, m) * (2 ** min(n, m) + count)
    else:
        draw = functools.partial(draws.approximate_draws, count=count)
        entries = max(n, m) * ((n if problem.counts is None else m) + 8 * draws.PROPOSALS_PER_DRAW)
    cols = for_each_with_key(draw, key, problem, batch, entries)
    return jnp.moveaxis(cols, -2, 0).reshape(*shape, *batch, n)
