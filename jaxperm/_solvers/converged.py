"""Belief propagation, until each matrix meets its stopping rule."""

import dataclasses

import jax
from jax import Array

from jaxperm._assignment.reduction import subtract_shifts
from jaxperm._bp.config import Config
from jaxperm._bp.entropy import bethe_entropy
from jaxperm._bp.fast_path import conclusive_residual
from jaxperm._bp.implicit_diff import fixed_point
from jaxperm._bp.log_domain import log_beliefs
from jaxperm._bp.outputs import Outputs
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.padding import pad_with_edge
from jaxperm._problem.problem import Edges, Problem, present
from jaxperm._solvers.interface import Optimum, Reduced, Solver, Value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Converged(Solver):
    config: Config

    def value(self, problem: Problem) -> Value:
        point = fixed_point(problem, self.config)
        return Value(point.value, point.status)

    def optimum(self, problem: Problem) -> Optimum:
        point = fixed_point(problem, self.config, Outputs(beliefs=True))
        return Optimum(point.value, present(point.beliefs), point.status)

    def optimum_and_entropy(self, problem: Problem) -> tuple[Optimum, Array]:
        optimum = self.optimum(problem)
        return optimum, bethe_entropy(problem, optimum.beliefs)

    def log_beliefs(self, problem: Problem) -> tuple[Edges, Array]:
        return log_beliefs(problem, self.config)

    def reduced(self, problem: Problem, with_beliefs: bool = False) -> Reduced:
        point = fixed_point(problem, self.config, Outputs(reduced=True, beliefs=with_beliefs))
        value, row_shift, col_shift = present(point.reduced)
        return Reduced(subtract_shifts(problem, row_shift, col_shift), value, point.beliefs, point.status)

    def for_padded(self, given: Arguments, padded: Arguments) -> "Converged":
        init = None if self.config.init is None else pad_with_edge(self.config.init, padded.pair_shape)
        return Converged(dataclasses.replace(self.config, init=init, conclusive_residual=conclusive_residual(given)))
