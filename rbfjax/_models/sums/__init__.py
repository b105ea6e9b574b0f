"""Models that sum over all their centres."""
