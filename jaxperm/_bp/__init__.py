"""Belief propagation. It has two engines, which import `shared/` and not each other.

converged   sweeps until each matrix meets a stopping rule, with implicit derivatives. Start at `solver.py`
fixed       a fixed number of sweeps with no branch on the data, for layers and losses. Start at `beliefs.py`
"""
