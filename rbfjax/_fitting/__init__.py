"""From data to a model: checks and merging on the host, then a compiled solve."""
