"""What `posterior` returns: a solver, its values, and their likelihood."""
