"""A run's results as figures."""
