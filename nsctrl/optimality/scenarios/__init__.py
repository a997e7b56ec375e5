"""Several operating points under the same controls, as one system for Newton's method."""
