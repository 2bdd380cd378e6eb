"""The exact log-permanent and marginals of any problem. Here it becomes dense, and its columns are written out."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxperm._estimators.exact import stacks
from jaxperm._estimators.exact.copies import of_one_copy, repeated
from jaxperm._problem.problem import Edges, Problem
from jaxperm._runtime.compilation import compiled


@functools.partial(compiled, static_argnums=1)
def exact_value(problem: Problem, copies: int = 0) -> Array:
    """`copies` is the most that the counts of a matrix add up to, if it has any."""
    return stacks.value(repeated(problem, copies))


@functools.partial(compiled, static_argnums=1)
def exact_value_and_beliefs(problem: Problem, copies: int = 0) -> tuple[Array, Edges]:
    value, marginals = stacks.value_and_marginals(repeated(problem, copies))
    return value, of_one_copy(problem, marginals, 0)


@functools.partial(compiled, static_argnums=1)
def exact_log_beliefs(problem: Problem, copies: int = 0) -> Edges:
    """For a problem in logits."""
    return of_one_copy(problem, stacks.log_marginals(repeated(problem, copies)), -jnp.inf)
