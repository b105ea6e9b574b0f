"""Judging a fit by validation, and choosing its options by that."""
