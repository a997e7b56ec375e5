"""Newton's method, projected gradient and the linear solvers beneath them."""
