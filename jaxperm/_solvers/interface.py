"""What every solver gives. The value is the log-partition function, and the beliefs are its gradient in the logits.

A solver is a frozen dataclass and a pytree, which holds only its own options. Each method takes a problem of any batch
shape, and its real results are differentiable. A new solver needs `optimum`, and an entry in the table of
`choice.py`. It must itself give -inf and beliefs of 0 where it finds no matching, and NaN for an invalid traced entry.
"""

import abc
from typing import NamedTuple, Self

from jax import Array

from jaxperm._assignment.reduction import has_large_logit, reduce_by_duals
from jaxperm._bp.shared.entropy import bethe_entropy
from jaxperm._estimators.draws import chain_draws
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Edges, Problem, safe_log
from jaxperm._problem.temperature import over_temperature, would_overflow
from jaxperm._runtime.trees import map_arrays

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
    @abc.abstractmethod
    def optimum(self, problem: Problem) -> Optimum:
        """The value and the beliefs."""

    def padded(self, arguments: Arguments, reads: object) -> tuple[Self, Arguments]:
        """A solver that is slow to compile pads small matrices to a few shapes, if they and `reads` are concrete."""
        return self, arguments

    def optimum_and_entropy(self, problem: Problem) -> tuple[Optimum, Array]:
        """For a problem in logits. The entropy is the value less the expected logit, in a form that does not cancel."""
        optimum = self.optimum(problem)
        return optimum, bethe_entropy(problem, optimum.beliefs)

    def log_beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        """For a problem in logits, with the status. A solver overrides this to reach beliefs that underflow."""
        beliefs, status = self.beliefs(problem)
        return map_arrays(safe_log, beliefs), status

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
        problem, _ = reduce_by_duals(problem, has_large_logit(problem))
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
        """For a `(...,)` temperature, however low. `soft_minimum.py` gives the value its derivatives."""
        gains, offset = reduce_by_duals(gains, would_overflow(gains, temperature), snap=True)
        problem = over_temperature(gains, temperature)
        beliefs, entropy = None, None
        if with_entropy:
            (value, beliefs, status), entropy = self.optimum_and_entropy(problem)
        elif with_beliefs:
            value, beliefs, status = self.optimum(problem)
        else:
            value, status = self.value(problem)
        return Tempered(temperature * value + offset, beliefs, entropy, status)

    def draw(self, key: Array, problem: Problem, count: int, num_steps: int | None) -> Array:
        """`(..., count, n)` random assignments from the true distribution, for a problem in logits."""
        return chain_draws(key, problem, count, num_steps)
