"""The systems that meet linear conditions on a function and its derivatives."""
