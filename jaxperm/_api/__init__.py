"""The public functions and classes that are built on belief propagation or the exact sum."""
