"""What belief propagation returns, and how a caller asks for the large parts."""

import dataclasses
from typing import NamedTuple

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


class Rescaled(NamedTuple):
    """The problem less a constant along each line, so that its messages are in range. No possible edge is dropped."""

    logits: Edges
    messages: Array  # (..., n, m) log v for these logits
    offset: Array  # (...,) the sum of the constants
    normalisers: tuple[Array, Array]  # (..., n) R and (..., m) C for these logits


class ShiftedValue(NamedTuple):
    """The value in two parts, `value + Σ row_shift + Σ col_shift`, of which the first keeps its digits."""

    value: Array  # (...,) of the logits less the shifts
    row_shift: Array  # (..., n)
    col_shift: Array  # (..., m)


class FixedPoint(NamedTuple):
    """The result for each matrix, with the batch's axes first. Arrays over columns are for one copy of each."""

    value: Array  # (...,) the log-permanent; -inf without a matching, and NaN for invalid input
    status: Array  # (...,) one of `status.py`
    iterations: Array  # (...,) the number of sweeps
    residual: Array  # (...,) 0 without a matching
    beliefs: Edges | None = None  # the gradient of the value in the logits
    weight_gradient: Edges | None = None  # its gradient in the weights
    messages: Array | None = None  # (..., n, m) log v
    rescaled: Rescaled | None = None
    shifted_value: ShiftedValue | None = None

    def only(self, outputs: Outputs) -> "FixedPoint":
        """With None in the fields that were not asked for."""
        return self._replace(
            beliefs=self.beliefs if outputs.beliefs else None,
            weight_gradient=self.weight_gradient if outputs.weight_gradient else None,
            messages=self.messages if outputs.messages else None,
            rescaled=self.rescaled if outputs.rescaled else None,
            shifted_value=self.shifted_value if outputs.shifted_value else None,
        )
