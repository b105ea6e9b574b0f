"""Validation, and the search that settles options given as "auto"."""
