"""Radial functions, the polynomial, sums over pairs of points, and the system they make."""
