"""Many compressed tiles in one SQLite file, read as one model."""
