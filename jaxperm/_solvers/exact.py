"""The exact sum over all matchings."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.reduction import reduce_by_duals
from jaxperm._estimators.draws import exact_draws
from jaxperm._estimators.exact import tiny
from jaxperm._estimators.exact.copies import count_copies, of_one_copy, repeated
from jaxperm._estimators.exact.stacks import exact_log_beliefs, exact_value, exact_value_and_beliefs
from jaxperm._problem import arrays
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.padding import pad_if_small
from jaxperm._problem.problem import SIDES, Edges, Problem
from jaxperm._problem.sparse import MAX_DENSE_ENTRIES
from jaxperm._problem.status import ALL_COMPUTED
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Optimum, Slices, Solver, Tempered, Value

# The subsets of 26 columns take about a gigabyte with their gradient, and 26! is still within float32's range.
MAX_EXACT_SIZE = 26
# Up to this many rows and columns, it costs about as much as belief propagation, and "auto" takes it.
MAX_SMALL_SIDE = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Exact(Solver):
    copies: int = 0  # it repeats the columns: the most that the counts of a matrix add up to, or 0 without counts
    optional_sides: tuple[int, ...] = SIDES  # as in `Arguments`

    def padded(self, arguments: Arguments, reads: object) -> tuple["Exact", Arguments]:
        """A tracker's small matrices come in dozens of shapes. Plain square ones have few, and counts fix the shape."""
        if self.copies or arguments.is_plain_square or max(arguments.shape) > MAX_SMALL_SIDE:
            return self, arguments
        return self, pad_if_small(arguments, reads, least_side=MAX_SMALL_SIDE)

    def value(self, problem: Problem) -> Value:
        return Value(exact_value(problem, self.copies, self.optional_sides), ALL_COMPUTED)

    def optimum(self, problem: Problem) -> Optimum:
        return Optimum(*exact_value_and_beliefs(problem, self.copies, self.optional_sides), ALL_COMPUTED)

    def optimum_and_entropy(self, problem: Problem) -> tuple[Optimum, Array]:
        value, beliefs, entropy = _value_beliefs_and_entropy(problem, self.copies, self.optional_sides)
        return Optimum(value, beliefs, ALL_COMPUTED), entropy

    def log_beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        return exact_log_beliefs(problem, self.copies), ALL_COMPUTED

    def sliced(self, problem: Problem) -> tuple[Slices, AnyArray]:
        if not tiny.applies_to(problem, self.copies):
            return super().sliced(problem)
        return _tiny_slices(problem, self.copies), ALL_COMPUTED

    def tempered(self, gains: Problem, temperature: Array, with_beliefs: bool, with_entropy: bool) -> Tempered:
        if not tiny.applies_to(gains, self.copies):
            return super().tempered(gains, temperature, with_beliefs, with_entropy)
        return Tempered(*_tiny_sums(gains, self.copies, temperature), ALL_COMPUTED)

    def draw(self, key: Array, problem: Problem, count: int, num_steps: int | None) -> Array:
        return exact_draws(key, problem.dense(), count, self.copies)


@functools.partial(compiled, static_argnums=1)
def _tiny_sums(problem: Problem, copies: int, temperature: Array | None) -> tuple[Array, Edges, Array]:
    value, marginals, entropy = tiny.sums(repeated(problem, copies), temperature)
    return value, of_one_copy(problem, marginals, 0), entropy


@functools.partial(compiled, static_argnums=1)
def _tiny_slices(problem: Problem, copies: int) -> Slices:
    slices = tiny.sliced(repeated(problem, copies))
    return [(problem.with_edges(of_one_copy(problem, logits, -jnp.inf)), value) for logits, value in slices]


@functools.partial(compiled, static_argnums=(1, 2))
def _value_beliefs_and_entropy(
    problem: Problem, copies: int, optional_sides: tuple[int, ...]
) -> tuple[Array, Edges, Array]:
    if tiny.applies_to(problem, copies):
        return _tiny_sums(problem, copies, None)
    problem, offset = reduce_by_duals(problem, jnp.ones(problem.batch_shape, bool))
    log_partition, beliefs = exact_value_and_beliefs(problem, copies, optional_sides)
    # A mask's logit times the derivative of its belief would overflow on the way to 0.
    logits = map_arrays(lambda logit, belief: jnp.where(belief > 0, logit, 0), problem.edges, beliefs)
    entropy = jnp.where(log_partition == -jnp.inf, 0, log_partition) - problem.dot(beliefs, logits)
    return log_partition + offset, beliefs, jnp.maximum(entropy, 0)


def check_exact(arguments: Arguments) -> Exact:
    """Raise for what the exact method cannot do."""
    arguments.require_dense('method="exact"')
    if not arrays.is_readable(arguments.col_counts):
        raise TypeError('method="exact" repeats the columns, so col_counts must be concrete, not traced')
    copies = count_copies(arguments)
    if max(arguments.shape) * copies > MAX_DENSE_ENTRIES:
        raise ValueError(f'method="exact" repeats the columns, and col_counts add up to {copies:,}: use "bethe"')
    n, m = arguments.shape
    if min(n, copies or m) > MAX_EXACT_SIZE:
        with_copies = f", whose columns have {copies} copies by col_counts" if copies else ""
        raise ValueError(
            f"the exact permanent costs 2^n and stops at n = {MAX_EXACT_SIZE} on the smaller side, padding included; "
            f"got {n} × {m}{with_copies}. Use estimate or log_permanent_sampled for the true value, or "
            'log_permanent (method="bethe") for an approximation'
        )
    if arguments.fraction is not None:
        raise ValueError('fraction belongs to belief propagation: with method="exact" leave it at 1, and not traced')
    return Exact(copies, arguments.optional_sides)
