"""What the public functions accept."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import jax

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR
    from scipy.sparse import sparray, spmatrix

    from jaxperm._problem.sparse import Sparse


class SupportsArray(Protocol):
    """Such as a data frame."""

    def __array__(self) -> Any: ...


class SupportsJaxArray(Protocol):
    """Such as a parameter of Flax."""

    def __jax_array__(self) -> jax.Array: ...


# An array, a number, nested lists of those, or an object that converts to an array.
ArrayLike: TypeAlias = jax.typing.ArrayLike | SupportsArray | SupportsJaxArray | Sequence["ArrayLike"]
# A dense or sparse stack of matrices.
MatrixLike: TypeAlias = Union[ArrayLike, "Sparse", "BCOO", "BCSR", "sparray", "spmatrix"]
