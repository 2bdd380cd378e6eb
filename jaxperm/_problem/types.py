"""What the public functions accept as an array. `sparse.py` adds the sparse matrices."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax


class SupportsArray(Protocol):
    """Such as a data frame."""

    def __array__(self) -> Any: ...


class SupportsJaxArray(Protocol):
    """Such as a parameter of Flax."""

    def __jax_array__(self) -> jax.Array: ...


# An array, a number, nested lists of those, or an object that converts to an array.
ArrayLike: TypeAlias = jax.typing.ArrayLike | SupportsArray | SupportsJaxArray | Sequence["ArrayLike"]
