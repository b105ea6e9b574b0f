"""What `factorize` returns: fits for new values, and their error bars."""
