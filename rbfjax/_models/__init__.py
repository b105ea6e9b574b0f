"""What a fit gives: frozen pytrees, and how JAX differentiates and maps them."""
