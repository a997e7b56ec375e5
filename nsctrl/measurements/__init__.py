"""Measured velocities as arrays: their interpolation, their noise and their outliers."""
