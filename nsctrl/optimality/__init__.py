"""A problem on one mesh: its state and adjoint equations, and their Jacobian."""
