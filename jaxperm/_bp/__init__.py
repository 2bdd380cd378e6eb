"""Belief propagation. Start at `solver.py`."""
