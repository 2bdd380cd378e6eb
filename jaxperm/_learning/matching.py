"""A distribution over matchings."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._batching.stacks import for_each_with_key
from jaxperm._input import arrays
from jaxperm._input.arguments import LINES, Arguments
from jaxperm._input.checks import check_arguments
from jaxperm._input.options import checked
from jaxperm._input.padding import Padding, pad
from jaxperm._input.problem import ROWS
from jaxperm._input.sparse import Sparse
from jaxperm._learning import draws
from jaxperm._learning.assignments import UNMATCHED, as_assignment, is_matching, total_logit
from jaxperm._learning.methods import Method, check_method
from jaxperm._transforms.export import register_node
from jaxperm._transforms.settings import with_default_settings


@jax.tree_util.register_pytree_node_class
class Matching:
    """The distribution `p(a) ∝ exp Σ_i logits[i, a[i]]` over one-to-one assignments. It is a pytree.

    An assignment is `(..., n)` integers: row i's column, or -1 where the row is unmatched or masked.

    Args:
        logits: `(..., n, m)` or sparse; -inf forbids a pair. Leading axes are the batch shape.
        method: "bethe" at any size, or "exact" up to 26 on the smaller side.
        row_mask, col_mask, unmatched_rows, unmatched_cols, fraction: as for `solve`, with logits for weights.
        tol, max_iter: as for `solve`, as plain numbers.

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
        fraction: Any = 1.0,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        given = check_arguments(
            logits, True, row_mask, col_mask, unmatched_rows, unmatched_cols, fraction, name="logits"
        )
        self._method = check_method(method, tol, max_iter, given)
        self._arguments = _broadcast(given)

    def tree_flatten(self) -> tuple[tuple[Arguments], Method]:
        return (self._arguments,), self._method

    @classmethod
    def tree_unflatten(cls, method: Method, children: tuple[Arguments]) -> "Matching":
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
        return checked(*log_partition(self._pad().arguments, self._method))

    @with_default_settings
    def log_prob(self, assignment: Any) -> Array:
        """The log-probability of `(..., n)` assignments, and -inf for what is not a matching.

        Bethe's partition function is too small, so with it the probabilities sum to between 1 and 2^(n/2). A
        lower fraction makes it larger, and the probabilities smaller.
        """
        assignment = as_assignment(assignment, self._arguments)
        padding = self._pad(assignment)
        value, _, converged = log_prob(padding.arguments, self._method, padding.assignment(assignment))
        return checked(value, converged)

    @with_default_settings
    def marginals(self) -> Array:
        """`(..., n, m)` the probability that row i is matched to column j."""
        self._arguments.require_room_for_results("Matching.marginals")
        padding = self._pad()
        return padding.crop_pairs(checked(*_marginals(padding.arguments, self._method)))

    @with_default_settings
    def entropy(self) -> Array:
        """`(...,)` in nats: the true entropy, or Bethe's."""
        return checked(*_entropy(self._pad().arguments, self._method))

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
        return _sample(arrays.as_key(key), self._arguments, self._method, shape)

    def _pad(self, *others: Any) -> Padding:
        return self._method.pad(self._arguments, *others)


register_node(Matching, lambda fields: Method(**fields))


def _broadcast(given: Arguments) -> Arguments:
    """Give every leaf the batch's axes, so that a Matching can be mapped over."""
    batch = given.batch_shape
    shapes = {
        "weights": given.pair_shape,
        "fraction": (),
        **{name: (given.shape[side],) for name, side in LINES.items()},
    }
    present = {name: array for name in shapes if (array := getattr(given, name)) is not None}
    full: dict[str, Any] = {name: arrays.broadcast_to(x, batch + shapes[name]) for name, x in present.items()}
    full["pattern"] = jax.tree.map(lambda index: arrays.broadcast_to(index, batch + given.pair_shape), given.pattern)
    # The caller may go on to change a NumPy array.
    full = jax.tree.map(lambda x: jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x, full)
    return dataclasses.replace(given, **full)


@jax.jit
def log_partition(arguments: Arguments, method: Method) -> tuple[Array, Array]:
    return method.value(arguments.problem())


@jax.jit
def log_prob(arguments: Arguments, method: Method, assignment: Array) -> tuple[Array, Array, Array]:
    """Also which assignments are matchings, and which matrices converged."""
    problem, is_valid = arguments.problem(), is_matching(assignment, arguments)
    value, converged = method.value(problem)
    logit = total_logit(assignment, arguments, problem)
    impossible = ~is_valid | (logit == -jnp.inf)
    difference = jnp.where(impossible, 0, logit) - jnp.where(impossible & (value == -jnp.inf), 0, value)
    difference -= lax.stop_gradient(jnp.maximum(difference, 0))  # only rounding puts a probability above 1
    return jnp.where(impossible & ~jnp.isnan(value), -jnp.inf, difference), is_valid, converged


@jax.jit
def _marginals(arguments: Arguments, method: Method) -> tuple[Array, Array]:
    problem = arguments.problem()
    _, beliefs, converged = method.value_and_beliefs(problem)
    return arguments.publish(problem, beliefs.pairs), converged


@jax.jit
def _entropy(arguments: Arguments, method: Method) -> tuple[Array, Array]:
    return method.with_entropy(arguments.problem())[2:]


@jax.jit
def _mode(arguments: Arguments) -> Array:
    return draws.mode(arguments.problem())[..., : arguments.shape[ROWS]]


@functools.partial(jax.jit, static_argnames="shape")
def _sample(key: Array, arguments: Arguments, method: Method, shape: tuple[int, ...]) -> Array:
    batch, (n, m), count = arguments.batch_shape, arguments.shape, math.prod(shape)
    if 0 in (n, m, count):
        return jnp.full((*shape, *batch, n), UNMATCHED, jnp.int32)
    draw = functools.partial(draws.exact_draws if method.is_exact else draws.approximate_draws, count=count)
    entries = max(n, m) * (2 ** min(n, m) + count if method.is_exact else n + 8 * draws.PROPOSALS_PER_DRAW)
    cols = for_each_with_key(draw, key, lax.stop_gradient(arguments).problem().dense(), batch, entries)
    return jnp.moveaxis(cols, -2, 0).reshape(*shape, *batch, n)
