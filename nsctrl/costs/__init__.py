"""The terms of the cost: one file each."""
