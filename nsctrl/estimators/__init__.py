"""A posteriori estimates of the error in the energy norm and in the cost."""
