"""How a solver ended on each matrix."""

import jax.numpy as jnp
import numpy as np

from jaxperm._problem.arrays import AnyArray, is_readable

# An array of int32 holds these, so they are plain numbers. The first three are successes.
CONVERGED = 0  # it met the stopping rule, and has a matching
NO_MATCHING = 1  # its value is -inf
COMPUTED = 2  # by a solver that has no stopping rule
OUT_OF_SWEEPS = 3
INVALID = 4  # a traced entry was NaN, +inf or a negative weight
# Only inside belief propagation:
ITERATING = 5
PENDING = 6  # a later stage has to go on with it

ALL_COMPUTED = np.array(COMPUTED, np.int32)  # for any batch


def has_succeeded(status: AnyArray) -> AnyArray:
    return status <= COMPUTED


def worse_of(first: AnyArray, second: AnyArray) -> AnyArray:
    return np.asarray(np.maximum(first, second)) if is_readable(first, second) else jnp.maximum(first, second)
