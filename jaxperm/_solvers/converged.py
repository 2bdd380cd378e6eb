"""Belief propagation, until each matrix meets its stopping rule."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.reduction import subtract_shifts
from jaxperm._bp.converged.config import Config
from jaxperm._bp.converged.eager import pad_matrices
from jaxperm._bp.converged.implicit_diff import converge
from jaxperm._bp.converged.log_domain import log_beliefs
from jaxperm._bp.converged.outputs import Outputs
from jaxperm._bp.shared.entropy import bethe_entropy
from jaxperm._problem.arguments import Arguments
from jaxperm._problem.arrays import is_known_false
from jaxperm._problem.problem import Edges, Problem, present
from jaxperm._problem.temperature import over_temperature_unless, would_overflow
from jaxperm._solvers.interface import Optimum, Reduced, Solver, Tempered, Value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Converged(Solver):
    config: Config

    def padded(self, arguments: Arguments, reads: object) -> tuple["Converged", Arguments]:
        padded, config = pad_matrices(arguments, self.config, reads)
        return Converged(config), padded

    def value(self, problem: Problem) -> Value:
        point = converge(problem, self.config)
        return Value(point.value, point.status)

    def optimum(self, problem: Problem) -> Optimum:
        point = converge(problem, self.config, Outputs(beliefs=True))
        return Optimum(point.value, present(point.beliefs), point.status)

    def log_beliefs(self, problem: Problem) -> tuple[Edges, Array]:
        return log_beliefs(problem, self.config)

    def reduced(self, problem: Problem, with_beliefs: bool = False) -> Reduced:
        point = converge(problem, self.config, Outputs(shifted_value=True, beliefs=with_beliefs))
        value, row_shift, col_shift = present(point.shifted_value)
        return Reduced(subtract_shifts(problem, row_shift, col_shift), value, point.beliefs, point.status)

    def tempered(self, gains: Problem, temperature: Array, with_beliefs: bool, with_entropy: bool) -> Tempered:
        """The solver finds duals in any case, so it takes the gains that would overflow as they are."""
        is_cold = would_overflow(gains, temperature)
        problem, config = over_temperature_unless(is_cold, gains, temperature), self.config
        if not is_known_false(is_cold):
            config = dataclasses.replace(config, temperature=jnp.where(is_cold, temperature, 1))
        point = converge(problem, config, Outputs(beliefs=with_beliefs or with_entropy))
        entropy = bethe_entropy(problem, present(point.beliefs)) if with_entropy else None
        return Tempered(jnp.where(is_cold, 1, temperature) * point.value, point.beliefs, entropy, point.status)
