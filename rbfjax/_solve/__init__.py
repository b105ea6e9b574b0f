"""From a setting and values to a model: a file or folder for each method, in plain JAX."""
