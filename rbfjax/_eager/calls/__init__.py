"""Quicker ways to call a model that can be seen."""
