"""One interface to the three solvers, the choice between them, and the wrapper that runs one."""
