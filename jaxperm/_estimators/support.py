"""The engine's structure of one dense matrix, with prices that are balanced within its blocks. O(n³)."""

import jax
import jax.numpy as jnp

from jaxperm._assignment.dulmage_mendelsohn import OPEN
from jaxperm._assignment.exchange_graph import exchange_costs, shortest_paths
from jaxperm._assignment.max_weight import MaxWeightMatching
from jaxperm._assignment.primal_dual import of_mate
from jaxperm._bp.preconditioning import Preconditioned, precondition_by_matching
from jaxperm._problem.layouts import Dense, shifted
from jaxperm._problem.problem import COLS, ROWS


def find_support(best: MaxWeightMatching) -> Preconditioned:
    """The prices leave many unmatched edges as heavy as matched ones.

    The mean of the extreme potentials is in the middle of what they may be, and Sinkhorn's scaling starts much nearer
    its end from there.
    """
    layout = Dense(best.logits.pairs.shape)
    frame, side = (
        precondition_by_matching(layout, best, keep_negligible=False),
        ROWS if layout.shape[0] <= layout.shape[1] else COLS,
    )
    costs = jax.tree.map(lambda x: jnp.maximum(-x, 0), frame.logits if side == ROWS else frame.logits.transposed())
    distance = shortest_paths(exchange_costs(costs, best.mates[side]))
    labels = jnp.append(frame.blocks[side], OPEN) if costs.has_slack else frame.blocks[side]
    together = labels[:, None] == labels
    inside = jnp.where(together & (distance < jnp.inf), distance, 0)
    own = (inside.sum(0) - inside.sum(1)) / (2 * together.sum(1, dtype=inside.dtype))
    if costs.has_slack:
        own = jnp.where(best.mates[side] >= 0, own[:-1] - own[-1], 0)
    other = -of_mate(own, best.mates[1 - side], 0)
    rows, cols = (own, other) if side == ROWS else (other, own)
    shifts = frame.shifts[ROWS] + rows, frame.shifts[COLS] + cols
    return frame._replace(logits=shifted(layout, frame.logits, rows, cols), shifts=shifts)
