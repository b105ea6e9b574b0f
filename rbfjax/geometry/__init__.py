"""Contour lines, surfaces, the hits of rays and integrals, of models and other JAX functions."""

from rbfjax.geometry._integral import integrate
from rbfjax.geometry._level_sets import contours, isosurface
from rbfjax.geometry._rays import intersect

__all__ = ["contours", "integrate", "intersect", "isosurface"]
