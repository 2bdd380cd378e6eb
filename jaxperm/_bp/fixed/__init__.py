"""A fixed number of sweeps of belief propagation."""
