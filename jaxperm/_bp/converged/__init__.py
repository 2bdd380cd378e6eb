"""Belief propagation until each matrix has converged. `implicit_diff.converge` is the entry."""
