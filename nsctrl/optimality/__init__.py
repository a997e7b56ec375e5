"""The state, the adjoint and the controls as equations for Newton's method."""
