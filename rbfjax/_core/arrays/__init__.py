"""Points, columns of values, rows and jets, in NumPy or in JAX."""
