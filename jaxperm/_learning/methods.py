"""The choice between belief propagation and the exact sum, for what is built on either."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxperm._bethe.derivatives import fixed_point, fraction_slope, unmatched_entropy
from jaxperm._estimators.exact.api import exact_value, exact_value_and_beliefs, require_affordable
from jaxperm._input import arrays
from jaxperm._input.arguments import Arguments
from jaxperm._input.options import Options, check_stopping
from jaxperm._input.padding import Padding, pad
from jaxperm._input.problem import Edges, Problem, log_or_zero
from jaxperm._input.sparse import MAX_DENSE_ENTRIES
from jaxperm._structure.assignment import less_shifts, tightened, tightened_where_large
from jaxperm._transforms.programs import compiled


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """Each function takes a problem, and its last result is which matrices converged."""

    is_exact: bool
    tol: float | None
    max_iter: int | None
    copies: int = 0  # for the exact method: the most that the counts of a matrix add up to

    def pad(self, arguments: Arguments, *others: Any) -> Padding:
        """Each padded line would double the exact method's cost."""
        return pad(arguments, *others, allowed=not self.is_exact)

    def _options(self, problem: Problem) -> Options:
        return check_stopping(self.tol, self.max_iter, problem.edges.pairs.dtype, (), problem.pattern is not None)

    def value(self, problem: Problem) -> tuple[Array, Any]:
        if self.is_exact:
            return exact_value(problem, self.copies), np.True_
        point = fixed_point(problem, self._options(problem))
        return point.value, point.converged

    def value_and_beliefs(self, problem: Problem, options: Options | None = None) -> tuple[Array, Edges, Any]:
        if self.is_exact:
            return *exact_value_and_beliefs(problem, self.copies), np.True_
        point = fixed_point(problem, options or self._options(problem), "beliefs")
        return point.value, point.beliefs, point.converged

    def reduced(self, problem: Problem, with_beliefs: bool = False) -> tuple[Problem, Array, Any, Any]:
        """The logits less the constants along their lines that would cancel in a probability; their value and beliefs."""
        if self.is_exact:
            problem = _tightened_where_large(problem)
            if with_beliefs:
                return problem, *self.value_and_beliefs(problem)
            return problem, exact_value(problem, self.copies), None, np.True_
        point = fixed_point(problem, self._options(problem), "reduced", *(["beliefs"] if with_beliefs else []))
        value, *shifts = point.reduced
        return _less_shifts(problem, *shifts), value, point.beliefs, point.converged

    def with_entropy(self, problem: Problem) -> tuple[Array, Edges, Array, Any]:
        """The value, the beliefs, and the value less the expected logit in a form that does not cancel."""
        if not self.is_exact:
            value, beliefs, converged = self.value_and_beliefs(problem)
            return value, beliefs, _bethe_entropy(problem, beliefs), converged
        return *_with_exact_entropy(problem, self.copies), np.True_


_less_shifts, _tightened_where_large = compiled(less_shifts), compiled(tightened_where_large)


@functools.partial(compiled, static_argnums=1)
def _with_exact_entropy(problem: Problem, copies: int) -> tuple[Array, Edges, Array]:
    problem, offset = tightened(problem)
    value, beliefs = exact_value_and_beliefs(problem, copies)
    # A mask's logit times the derivative of its belief would overflow on the way to 0.
    logits = jax.tree.map(lambda x, belief: jnp.where(belief > 0, x, 0), problem.edges, beliefs)
    return (
        value + offset,
        beliefs,
        jnp.maximum(jnp.where(value == -jnp.inf, 0, value) - problem.dot(beliefs, logits), 0),
    )


@compiled
def _bethe_entropy(problem: Problem, beliefs: Edges) -> Array:
    by_pair = problem.all_copies(Edges(beliefs.pairs * log_or_zero(beliefs.pairs))).pairs
    fraction = 1 if problem.fraction is None else problem.fraction
    sinkhorn = unmatched_entropy(problem, beliefs) / 2 - problem.total(by_pair)
    return sinkhorn + fraction * fraction_slope(problem, beliefs)


def _is_exact(method: Any, shape: tuple[int, ...], fraction: Any) -> bool:
    """Raise for an unknown method, and for what the exact one cannot do."""
    if not (isinstance(method, str) and method in ("bethe", "exact")):
        raise ValueError(f'method must be "bethe" or "exact", got {method!r}')
    if method == "exact":
        require_affordable(shape)
        if fraction is not None:
            raise ValueError(
                'fraction belongs to belief propagation: with method="exact" leave it at 1, and not traced'
            )
    return method == "exact"


def check_method_for_shape(method: Any, tol: Any, max_iter: Any, shape: tuple[int, ...], fraction: Any) -> Method:
    exact = _is_exact(method, shape, fraction)
    if arrays.is_traced(tol, max_iter):
        raise TypeError("tol and max_iter must be plain numbers here, and static under jit")
    check_stopping(tol, max_iter, np.dtype(np.float32), (), False)
    return Method(exact, None if tol is None else float(tol), None if max_iter is None else int(max_iter))


def check_method(method: Any, tol: Any, max_iter: Any, arguments: Arguments) -> Method:
    if not (isinstance(method, str) and method == "exact"):
        return check_method_for_shape(method, tol, max_iter, arguments.shape, arguments.fraction)
    arguments.require_dense('method="exact"')
    (n, m), counts = arguments.shape, arguments.col_counts
    if counts is None:
        return check_method_for_shape(method, tol, max_iter, (n, m), arguments.fraction)
    if not arrays.is_readable(counts):
        raise TypeError('method="exact" repeats the columns, so col_counts must be concrete, not traced')
    copies = int(np.fmax(np.asarray(counts), 1).sum(-1).max(initial=0)) + (
        n == 0 or m == 0
    )  # as `Arguments.problem` has them
    if max(n, m) * copies > MAX_DENSE_ENTRIES:
        raise ValueError(f'method="exact" repeats the columns, and col_counts add up to {copies:,}: use "bethe"')
    return dataclasses.replace(
        check_method_for_shape(method, tol, max_iter, (n, copies), arguments.fraction), copies=copies
    )
