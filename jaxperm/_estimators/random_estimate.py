"""The result of a random estimator, and its run over a stack."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxperm._estimators.guide import Guide
from jaxperm._problem.problem import Edges, Problem, if_exists
from jaxperm._runtime.batching import for_each_with_key


class RandomEstimate(NamedTuple):
    log_value: Array  # (...,)
    standard_error: Array  # (...,) inf where nothing can be said
    marginals: Edges | None  # of one copy of each column; None if they were not asked for

    def transposed(self) -> "RandomEstimate":
        return self if self.marginals is None else self._replace(marginals=self.marginals.transposed())


def estimate_each(
    estimate_one: Callable[[Array, Problem, Edges], RandomEstimate], key: Array, guide: Guide, entries_each: int
) -> RandomEstimate:
    """Run `estimate_one(key, scaled, beliefs)` on each matrix, and undo the scaling.

    A matrix without a matching gets -inf, an error of 0 and marginals of 0. An invalid one gets NaN.
    """

    def estimate_item(key: Array, item: tuple[Problem, Edges]) -> RandomEstimate:
        return estimate_one(key, *item)

    items = (guide.scaled, guide.beliefs)
    estimate = for_each_with_key(estimate_item, key, items, guide.scaled.batch_shape, entries_each)
    estimate = if_exists(guide.log_scale, estimate)
    return estimate._replace(log_value=guide.log_scale + estimate.log_value)
