"""Seeded families of ordinary flows, as case files."""
