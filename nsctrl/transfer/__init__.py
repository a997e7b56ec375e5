"""Carry a problem and its fields to cells that are curved, mended, refined or reshaped.

A problem is immutable, so each function returns a new one on the new mesh. Read `moving.py` first:
its `problem_on` does the carrying, and the other files choose the mesh. Throughout, `degree` is
that of the velocity's elements.

- `curving.py`: cells that follow the geometry, and refinement that keeps them free of folds.
- `free_reshaping.py`: the problem after a move of a free shape's wall, or on a new mesh of it.
- `mending.py`: repairs to a user's mesh on which Taylor–Hood elements are singular.
- `moving.py`: prolongation, and Functions, expressions and problems on another mesh.
- `reshaping.py`: the problem at other values of its geometry's parameters.

May import: costs, fem, geometry, model, physics, problem, refinement.
"""
