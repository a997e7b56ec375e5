"""Carry a problem and its fields to cells that are curved, mended or refined."""
