"""The few unknowns that border the Newton matrix: parameters and multipliers."""
