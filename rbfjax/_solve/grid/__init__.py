"""The banded systems along the axes of a grid."""
