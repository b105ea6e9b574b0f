"""The mathematics that all else is built from, in plain JAX."""
