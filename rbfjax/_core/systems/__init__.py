"""The bordered system, and the ways to solve it."""
