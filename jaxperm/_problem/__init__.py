"""From the caller's arguments to one checked problem, dense or sparse, and the sums over its rows and columns."""
