"""Finite element groundwork: cells, tags, quadrature, boundary values and sampled data."""
