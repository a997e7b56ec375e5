"""The distributed control: a bounded body force u that follows from the adjoint velocity z.

Read `law.py` first, for the pointwise formula u = Π(−z/α), in which Π clips to the bounds. A scheme
discretises that law. It holds u as NumPy arrays on batches of cells, and assembles its load, its
cost and its derivative. `control.py` puts a scheme behind the interface that all controls share.

- `law.py`: the pointwise control law, with its bounds and its L¹ term
- `scheme.py`: the base classes `Scheme` and `Patch`, and the assembly
- `variational.py`: the scheme that evaluates the law at quadrature points
- `discrete.py`: the scheme with a discontinuous polynomial control
- `box_projection.py`: the discrete scheme's small quadratic programs, one for each cell
- `control.py`: `BodyForce`, and the schemes by name

May import: fem, flow.
"""
