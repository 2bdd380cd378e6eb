"""The true permanent of a matrix too large for the exact sum, with a standard error.

api          the public function. It sums a small matrix exactly, and replaces an estimate that fails
dispatch     the particle filter of `smc/` or the frontier sum, for one matrix
edge_lists   the frontier sum of one matrix, through the list of its likely pairs
replicates   the mean of independent runs of the frontier sum, and its standard error
frontier     one run: the forward and the backward pass. Its docstring explains the method
states       one step of the forward pass: branch, merge, resample
resampling   Fearnhead and Clifford's resampling
steps        the edges in groups of four, with their look-ahead factors
ordering     an order of the rows that keeps the frontier small
xla          forms that are written for the compiler
"""
