"""A run's results in words."""
