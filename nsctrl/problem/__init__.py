"""A whole problem, as it is asked and on one mesh, and the checks that it can be solved."""
