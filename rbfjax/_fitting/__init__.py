"""From data to a model: a problem and its checks, then a file or folder for each method."""
