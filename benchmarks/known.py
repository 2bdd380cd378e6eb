"""Large matrices of logits whose true log-permanent or marginals are known."""

from fractions import Fraction

import numpy as np

import jaxperm
from benchmarks.families import draw
from benchmarks.truth import true_log_permanent


def listed(logits: np.ndarray) -> jaxperm.Sparse:
    rows, cols = np.nonzero(logits > -np.inf)
    return jaxperm.Sparse(logits[rows, cols].astype(np.float32), rows, cols, logits.shape)


def board(side: int) -> tuple[jaxperm.Sparse, float]:
    """The domino tilings of a square board of even side, by Kasteleyn's product (Physica, 1961)."""
    squares = np.argwhere(np.ones((side, side)))
    black, white = (squares[squares.sum(1) % 2 == colour] for colour in (0, 1))
    touch = np.abs(black[:, None] - white).sum(-1) == 1
    terms = 4 * np.cos(np.pi * np.arange(1, side // 2 + 1) / (side + 1)) ** 2
    return listed(np.where(touch, 0.0, -np.inf)), float(np.log(terms[:, None] + terms).sum())


def honeycomb(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The logits and the marginals of a hexagon of hexagons. By Kasteleyn, the marginals are A ∘ inv(A)ᵀ."""
    cells = np.argwhere(np.ones((2 * side, 2 * side))) - side
    # Each cell of a skewed grid has two triangles. Those within the hexagon are the rows and the columns.
    up, down = (cells[(-side <= cells.sum(1) + k) & (cells.sum(1) + k < side)] for k in (0, 1))
    steps = up[:, None] - down
    adjacency = (steps >= 0).all(-1) & (steps.sum(-1) <= 1)
    return np.where(adjacency, 0, -np.inf).astype(np.float32), np.abs(adjacency * np.linalg.inv(adjacency).T)


def borchardt(n: int) -> tuple[np.ndarray, float]:
    """A Cauchy matrix C, whose permanent is det(C ∘ C) / det C. Both are so ill-conditioned as to need fractions."""

    def determinant(power: int) -> Fraction:
        rows, product = [[Fraction(1, (i + j + 1) ** power) for j in range(n)] for i in range(n)], Fraction(1)
        while rows:
            pivot, *rest = rows
            product *= pivot[0]
            rows = [[x - row[0] / pivot[0] * y for x, y in zip(row[1:], pivot[1:], strict=True)] for row in rest]
        return product

    return -np.log(np.arange(n)[:, None] + np.arange(n) + 1.0), float(np.log(float(determinant(2) / determinant(1))))


def band(n: int, reach: int) -> tuple[jaxperm.Sparse, float]:
    """Random logits within `reach` of the diagonal, summed row by row over the used columns of a sliding window."""
    offsets, size = np.arange(n) - np.arange(n)[:, None], 2 * reach + 1
    logits = np.where(np.abs(offsets) <= reach, draw("normal", 1, n)[0], -np.inf)
    weights, sets = np.exp(np.pad(logits, ((0, 0), (reach, reach)), constant_values=-np.inf)), np.arange(2**size)
    table, total = 1.0 * (sets == 2**reach - 1), 0.0
    for i, row in enumerate(weights):
        placed = np.sum([row[i + k] * (sets >> k & 1) * table[sets ^ 1 << k] for k in range(size)], axis=0)
        table = np.pad(placed[1::2], (0, len(sets) // 2))
        table, total = table / table.sum(), total + np.log(table.sum())
    return listed(logits), float(total + np.log(table[2**reach - 1]))


def blocks(family: str, count: int, size: int) -> tuple[jaxperm.Sparse, float]:
    """Independent blocks, with the rows and columns shuffled."""
    pieces, n, rng = draw(family, count, size), count * size, np.random.default_rng(0)
    inside = np.eye(count, dtype=bool)[:, None, :, None]
    logits = np.where(inside, pieces[:, :, None], -np.inf).reshape(n, n)
    return listed(logits[rng.permutation(n)][:, rng.permutation(n)]), float(true_log_permanent(pieces).sum())
