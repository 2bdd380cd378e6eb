"""Arrays, sparse matrices, masks and options become one checked problem."""
