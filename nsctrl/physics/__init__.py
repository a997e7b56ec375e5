"""The equations: the calculus of the coordinates, and a file for each physical term."""
