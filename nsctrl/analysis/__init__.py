"""Checks of a solution: the pyadjoint tape, the diagnostics and the flow without control."""
