"""The computer that rbfjax runs on: its files, optional packages, limits and screen."""
