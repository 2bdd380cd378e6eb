"""The two arithmetics of the sums over subsets: that of weights, and that of their logarithms."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxperm._problem.arithmetic import add_up

# A finite stand-in for -inf, whose sums have derivatives. Whatever ends below half of it cannot happen.
NEVER = -1e30


class Semiring(NamedTuple):
    zero: float
    one: float
    times: Callable[[Array, Array], Array]
    total: Callable[[Array], Array]  # along the first axis


def _logsumexp(terms: Array) -> Array:
    """For finite terms, which spares the tests of `jax.nn.logsumexp`."""
    largest = lax.stop_gradient(terms).max(0)
    return largest + jnp.log(add_up(jnp.exp(terms - largest)))


WEIGHTS = Semiring(0.0, 1.0, jnp.multiply, add_up)
LOGITS = Semiring(NEVER, 0.0, jnp.add, _logsumexp)
