"""What belief propagation returns, and how a caller asks for the large parts."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxperm._problem.problem import Edges


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Which optional fields of a `FixedPoint` to fill.

    Each costs memory traffic, and XLA cannot drop it from a loop.
    """

    beliefs: bool = False
    weight_gradient: bool = False
    messages: bool = False
    rescaled: bool = False
    shifted_value: bool = False
    mode: bool = False  # every matrix is then preconditioned by its maximum-weight matching


class Rescaled(NamedTuple):
    """The problem less a constant along each line, so that its messages are in range. No possible edge is dropped."""

    logits: Edges
    messages: Array  # (..., n, m) log v for these logits
    normalisers: tuple[Array, Array]  # (..., n) R and (..., m) C for these logits


class ShiftedValue(NamedTuple):
    """The value in two parts, `value + Σ row_shift + Σ col_shift`, of which the first keeps its digits."""

    value: Array  # (...,) of the logits less the shifts
    row_shift: Array  # (..., n)
    col_shift: Array  # (..., m)


class FixedPoint(NamedTuple):
    """The result for each matrix, with the batch's axes first. Arrays over columns are for one copy of each."""

    # (...,) the log-permanent; -inf without a matching, and NaN for invalid input. With `rescaled`, it is only what the
    # rescaling took from the log-permanent.
    value: Array
    status: Array  # (...,) one of `status.py`
    iterations: Array  # (...,) the number of sweeps
    residual: Array  # (...,) 0 without a matching
    beliefs: Edges | None = None  # the gradient of the value in the logits
    weight_gradient: Edges | None = None  # its gradient in the weights
    messages: Array | None = None  # (..., n, m) log v
    rescaled: Rescaled | None = None
    shifted_value: ShiftedValue | None = None
    mode: Array | None = None  # (..., n) each row's column in the most likely matching, or UNMATCHED

    def only(self, outputs: Outputs) -> "FixedPoint":
        """With None in the fields that were not asked for."""
        absent: dict[str, Any] = {name: None for name, is_wanted in vars(outputs).items() if not is_wanted}
        return self._replace(**absent)
