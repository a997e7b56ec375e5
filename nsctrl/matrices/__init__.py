"""The Jacobians of the state equation and of the optimality system, block by block."""
