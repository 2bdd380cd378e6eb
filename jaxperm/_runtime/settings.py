"""JAX's strict settings are for the caller's code. Ours gives the same results under all of them."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def with_default_settings(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Wrap each way into the library: public functions, and the rules that JAX calls back later.

    Inside, values for each matrix broadcast against its entries, host data is sent to the device, and -inf is the
    ordinary logit of a forbidden pair.
    """

    @functools.wraps(function)
    def wrapped(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.numpy_rank_promotion("allow"))
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
            stack.enter_context(jax.transfer_guard("allow"))
            stack.enter_context(jax.debug_infs(False))
            return function(*args, **kwargs)

    return wrapped
