"""The body force, which follows from the adjoint: one file a scheme."""
