"""The limit of every other solver at a temperature of 0: the maximum-weight matching."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.max_weight import magnified, max_weight_matching
from jaxperm._problem.arithmetic import saturated
from jaxperm._problem.problem import COLS, Edges, Problem, if_exists
from jaxperm._problem.status import ALL_COMPUTED
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.trees import map_arrays
from jaxperm._solvers.interface import Optimum, Solver, Tempered


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MaxWeight(Solver):
    def optimum(self, problem: Problem) -> Optimum:
        return Optimum(*_logit_and_indicator(problem.in_logits()), ALL_COMPUTED)

    def optimum_and_entropy(self, problem: Problem) -> tuple[Optimum, Array]:
        optimum = self.optimum(problem)
        return optimum, jnp.zeros_like(optimum.value)

    def tempered(self, gains: Problem, temperature: Array, with_beliefs: bool, with_entropy: bool) -> Tempered:
        (value, beliefs, status), entropy = self.optimum_and_entropy(gains)
        return Tempered(value, beliefs, entropy, status)


@compiled
def _logit_and_indicator(problem: Problem) -> tuple[Array, Edges]:
    best, failure = max_weight_matching(magnified(problem))
    dtype = problem.edges.pairs.dtype
    beliefs = map_arrays(lambda x: x.astype(dtype), best.chosen)
    if problem.counts is not None:  # each copy of a column takes its share
        counts = problem.counts.astype(dtype)
        spare = (counts - problem.line_sums(beliefs.pairs, COLS)) * beliefs.cols
        beliefs = Edges(beliefs.pairs / problem.broadcast(counts, COLS), beliefs.rows, spare / counts)

    logits = map_arrays(lambda logit, belief: jnp.where(belief > 0, logit, 0), problem.edges, beliefs)
    value = jnp.where(best.feasible, saturated(problem.dot(beliefs, logits)), failure)
    return value, if_exists(failure, beliefs)
