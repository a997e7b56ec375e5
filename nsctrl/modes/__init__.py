"""The small perturbations of a steady flow on one mesh, and the fastest growing of them."""
