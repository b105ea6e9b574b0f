"""Radial functions, the polynomial, and their sums over pairs of points."""
