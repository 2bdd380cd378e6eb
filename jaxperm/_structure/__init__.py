"""The graph of a matrix: sums over its lines, its heaviest matching and its independent blocks."""
