"""All that only concrete input allows: NumPy, size classes, threads, searches and warnings."""
