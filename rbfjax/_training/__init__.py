"""Training a dense model's centres, widths, weights and polynomial."""
