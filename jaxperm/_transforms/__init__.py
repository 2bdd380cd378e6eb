"""Living under JAX's settings and transformations."""
