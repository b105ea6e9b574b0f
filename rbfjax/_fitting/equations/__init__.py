"""Linear operators written in JAX: stencils for them, and models that meet conditions on them."""
