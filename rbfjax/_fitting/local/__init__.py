"""The local fit: a plan of patches made on the host, then their systems solved in batches."""
