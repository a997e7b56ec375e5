"""The few unknowns that border the Newton matrix: the controls' parameters and the multipliers.

Read `unknowns.py` first, for the border vector b. `matrix.py` adds its rows and columns to the
Jacobian, and `solver.py` takes a Newton step within its bounds, by active sets. In these files the
fields are the boundary controls, which have many entries in b. The numbers are its other entries:
the amplitudes and the multipliers.

- `unknowns.py`: `Border`, with its values, bounds, residual and scales
- `matrix.py`: the bordered Jacobian, as a product with vectors
- `solver.py`: the Newton step that keeps the bounds
- `active_set.py`: the active set of a sparse quadratic model
- `coupled_model.py`: a dense model, for when those active sets cycle
- `deflation.py`: the system on the free unknowns, and its deflated preconditioners
- `with_fields.py`: the matrix with the boundary controls' rows and columns, to be factored

May import: costs, fem, linear, matrices.
"""
