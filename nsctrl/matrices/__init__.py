"""The Jacobians of the state equation and of the optimality system, block by block.

Each is a PETSc nest matrix, with a block for each pair of fields that are coupled. The blocks are
allocated once, and assembled anew at each Newton step. Read `state_matrix.py` first. The solvers
for these matrices are in `linear/`.

- `state_matrix.py`: the Jacobian A of the state equation.
- `optimality_matrix.py`: the Jacobian of the state and the adjoint together, which contains A.
- `blocks.py`: one block with and without its Dirichlet rows, and the scaling of a block matrix.

May import: fem, flow, physics, problem.
"""
