"""A fixed number of sweeps of belief propagation."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxperm._bp import fixed_sweeps, fixed_value
from jaxperm._bp.entropy import bethe_entropy
from jaxperm._problem.arithmetic import saturated
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Edges, Problem
from jaxperm._problem.status import ALL_COMPUTED
from jaxperm._runtime.compilation import compiled
from jaxperm._solvers.interface import Optimum, Reduced, Solver, Tempered, Value
from jaxperm._solvers.temperature import divide_without_branching

_LEAD_PER_LOGIT = 16  # as the temperature falls, the messages must be free to grow with the logits


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FixedSweeps(Solver):
    num_sweeps: int

    def value(self, problem: Problem) -> Value:
        return Value(fixed_value.values_after(self.num_sweeps, problem.in_logits(), None).value, ALL_COMPUTED)

    def beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        return fixed_sweeps.beliefs_after(problem, self.num_sweeps), ALL_COMPUTED

    def optimum(self, problem: Problem) -> Optimum:
        values, beliefs = fixed_value.values_and_beliefs_after(self.num_sweeps, problem.in_logits(), None)
        return Optimum(values.value, beliefs, ALL_COMPUTED)

    def optimum_and_entropy(self, problem: Problem) -> tuple[Optimum, Array]:
        optimum = self.optimum(problem)
        return optimum, bethe_entropy(problem, optimum.beliefs)

    def log_beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        return fixed_sweeps.beliefs_after(problem, self.num_sweeps, True), ALL_COMPUTED

    def reduced(self, problem: Problem, with_beliefs: bool = False) -> Reduced:
        values = fixed_value.values_after(self.num_sweeps, problem, None)
        beliefs = self.optimum(problem).beliefs if with_beliefs else None
        return Reduced(problem.with_edges(values.scaled_logits), values.scaled_value, beliefs, ALL_COMPUTED)

    def tempered(self, gains: Problem, temperature: Array, with_beliefs: bool, with_entropy: bool) -> Tempered:
        return Tempered(*_tempered(self.num_sweeps, with_entropy, gains, temperature), ALL_COMPUTED)


@functools.partial(compiled, static_argnums=(0, 1))
def _tempered(
    num_sweeps: int, with_entropy: bool, gains: Problem, temperature: Array
) -> tuple[Array, Edges, Array | None]:
    problem, temperature, excess, size = divide_without_branching(gains, temperature)
    values, beliefs = fixed_value.values_and_beliefs_after(num_sweeps, problem, _LEAD_PER_LOGIT * size)
    value = temperature * values.value + problem.dot(lax.stop_gradient(beliefs), excess)
    value = jnp.where(values.value == -jnp.inf, -jnp.inf, saturated(value))
    return value, beliefs, bethe_entropy(problem, beliefs) if with_entropy else None
