"""Fitting values on a whole grid, one axis at a time."""
