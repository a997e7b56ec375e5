"""The linear solvers beneath Newton's method."""
