"""A fixed number of sweeps of belief propagation."""

import dataclasses

import jax
from jax import Array

from jaxperm._bp.fixed.beliefs import beliefs_after
from jaxperm._bp.fixed.value import values_after, values_and_beliefs_after
from jaxperm._bp.shared.entropy import bethe_entropy
from jaxperm._problem.arrays import AnyArray
from jaxperm._problem.problem import Edges, Problem
from jaxperm._problem.status import ALL_COMPUTED
from jaxperm._solvers.interface import Optimum, Reduced, Solver, Tempered, Value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FixedSweeps(Solver):
    num_sweeps: int

    def value(self, problem: Problem) -> Value:
        return Value(values_after(self.num_sweeps, problem.in_logits(), None).value, ALL_COMPUTED)

    def beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        return beliefs_after(problem, self.num_sweeps), ALL_COMPUTED

    def optimum(self, problem: Problem) -> Optimum:
        values, beliefs = values_and_beliefs_after(self.num_sweeps, problem.in_logits(), None)
        return Optimum(values.value, beliefs, ALL_COMPUTED)

    def log_beliefs(self, problem: Problem) -> tuple[Edges, AnyArray]:
        return beliefs_after(problem, self.num_sweeps, True), ALL_COMPUTED

    def reduced(self, problem: Problem, with_beliefs: bool = False) -> Reduced:
        if with_beliefs:
            values, beliefs = values_and_beliefs_after(self.num_sweeps, problem, None)
        else:
            values, beliefs = values_after(self.num_sweeps, problem, None), None
        return Reduced(problem.with_edges(values.scaled_logits), values.scaled_value, beliefs, ALL_COMPUTED)

    def tempered(self, gains: Problem, temperature: Array, with_beliefs: bool, with_entropy: bool) -> Tempered:
        values, beliefs = values_and_beliefs_after(self.num_sweeps, gains, temperature)
        return Tempered(values.value, beliefs, bethe_entropy(gains, beliefs) if with_entropy else None, ALL_COMPUTED)
