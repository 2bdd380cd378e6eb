"""What JAX needs of us: compilation, batching, sharding, custom derivatives and export. No mathematics."""
