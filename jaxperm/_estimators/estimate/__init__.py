"""The true permanent of a matrix too large for the exact sum, with a standard error."""
