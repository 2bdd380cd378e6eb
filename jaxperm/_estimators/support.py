"""One dense matrix without the edges that lie in no matching, and with its duals balanced within each block. O(n³).

The Hungarian method's duals leave many unmatched edges as heavy as matched ones. The shortest paths from and to each
node of the exchange graph are the extreme duals. Their mean lies in the middle, and Sinkhorn's scaling starts much
nearer its end from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxperm._assignment.dulmage_mendelsohn import OPEN
from jaxperm._assignment.exchange_graph import exchange_costs, shortest_paths
from jaxperm._assignment.max_weight import MaxWeightMatching
from jaxperm._assignment.primal_dual import of_mate
from jaxperm._bp.converged.preconditioning import Preconditioned, precondition_by_matching
from jaxperm._problem.layouts import Dense, shifted
from jaxperm._problem.problem import COLS, ROWS, Edges
from jaxperm._runtime.trees import map_arrays


def find_support(best: MaxWeightMatching) -> Preconditioned:
    layout = Dense(best.logits.pairs.shape)
    support = precondition_by_matching(layout, best, keep_negligible=False)
    smaller = ROWS if layout.shape[ROWS] <= layout.shape[COLS] else COLS

    logits = support.logits if smaller == ROWS else support.logits.transposed()
    own = _central_duals(logits, best.mates[smaller], support.blocks[smaller])
    other = -of_mate(own, best.mates[1 - smaller], 0)  # so that the matched edges stay at 0
    rows, cols = (own, other) if smaller == ROWS else (other, own)
    shifts = support.shifts[ROWS] + rows, support.shifts[COLS] + cols
    return support._replace(logits=shifted(layout, support.logits, rows, cols), shifts=shifts)


def _central_duals(logits: Edges, mates: Array, blocks: Array) -> Array:
    """`(n,)` the change in each row's dual."""
    costs = map_arrays(lambda x: jnp.maximum(-x, 0), logits)
    distance = shortest_paths(exchange_costs(costs, mates))
    labels = jnp.append(blocks, OPEN) if costs.has_slack else blocks
    is_together = labels[:, None] == labels
    distance = jnp.where(is_together & (distance < jnp.inf), distance, 0)
    duals = (distance.sum(0) - distance.sum(1)) / (2 * is_together.sum(1, dtype=distance.dtype))
    return jnp.where(mates >= 0, duals[:-1] - duals[-1], 0) if costs.has_slack else duals
