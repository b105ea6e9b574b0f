"""Dense fits and sums in NumPy, which compile nothing."""
