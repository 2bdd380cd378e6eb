"""What every solver gives. The value is the log-partition function, and the beliefs are its gradient in the logits.

A solver is a frozen dataclass and a pytree, which holds only its own options. Each method takes a problem of any batch
shape, and its real results are differentiable. A new solver needs the abstract methods, and an entry in the table of
`choice.py`. It must itself give -inf and beliefs of 0 where it finds no matching, and NaN for an invalid traced entry.
Unless it turns `may_pad` off, a small concrete problem reaches it with masked lines, and so with slack.
"""

import abc
from typing import ClassVar, NamedTuple, Self

from jax import Array

from jaxperm._assignment.reduction import reduce_by_duals_if_large
from jaxperm._estimators.draws import approximate_draws
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Edges, Problem
from jaxperm._solvers.temperature import divide_after_duals

Slices = list[tuple[Problem, Array]]  # see `Solver.sliced`


class Value(NamedTuple):
    value: Array  # (...,)
    status: AnyArray  # one of `status.py` for each matrix, or one for all


class Optimum(NamedTuple):
    value: Array  # (...,)
    beliefs: Edges  # of one copy of each column
    status: AnyArray


class Reduced(NamedTuple):
    problem: Problem  # the logits, less the constants along their lines that would cancel in a probability
    value: Array  # (...,) of those logits
    beliefs: Edges | None  # if they were asked for
    status: AnyArray


class Tempered(NamedTuple):
    """Of gains over a temperature T. What was not asked for may be None."""

    value: Array  # (...,) times T
    beliefs: Edges | None
    entropy: Array | None  # (...,)
    status: AnyArray


class Solver(abc.ABC):
    may_pad: ClassVar[bool] = True  # whether masked lines cost so little that small input is padded outside `jit`

    @abc.abstractmethod
    def optimum(self, problem: Problem) -> Optimum:
        """The value and the beliefs."""

    @abc.abstractmethod
    def optimum_and_entropy(self, problem: Problem) -> tuple[Optimum, Array]:
        """For a problem in logits. The entropy is the value less the expected logit, in a form that does not cancel."""

    @abc.abstractmethod
    def log_beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        """For a problem in logits, with the status."""

    def value(self, problem: Problem) -> Value:
        """Where it is cheaper alone, a solver overrides this."""
        value, _, status = self.optimum(problem)
        return Value(value, status)

    def beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        """Likewise."""
        _, beliefs, status = self.optimum(problem)
        return beliefs, status

    def reduced(self, problem: Problem, with_beliefs: bool = False) -> Reduced:
        """The same distribution, with logits that can be subtracted from their value without losing digits."""
        problem = reduce_by_duals_if_large(problem)
        if with_beliefs:
            return Reduced(problem, *self.optimum(problem))
        value, status = self.value(problem)
        return Reduced(problem, value, None, status)

    def sliced(self, problem: Problem) -> tuple[Slices, AnyArray]:
        """Logits with their values, such that a matching's logit less the value adds up to its log-probability.

        All but the last are coarse parts that subtract exactly, are times `HEADROOM` and have no derivative.
        """
        reduced = self.reduced(problem)
        return [(reduced.problem, reduced.value)], reduced.status

    def tempered(self, gains: Problem, temperature: Array, with_beliefs: bool, with_entropy: bool) -> Tempered:
        """For a `(...,)` temperature, however low."""
        problem, offset = divide_after_duals(gains, temperature)
        beliefs, entropy = None, None
        if with_entropy:
            (value, beliefs, status), entropy = self.optimum_and_entropy(problem)
        elif with_beliefs:
            value, beliefs, status = self.optimum(problem)
        else:
            value, status = self.value(problem)
        return Tempered(temperature * value + offset, beliefs, entropy, status)

    def draw(self, key: Array, problem: Problem, count: int) -> Array:
        """`(..., count, n)` random assignments, for a dense problem in logits."""
        return approximate_draws(key, problem, count)

    def for_padded(self, given: Arguments, padded: Arguments) -> Self:
        """The solver that gives for `padded` what this one gives for the arguments as given."""
        return self
