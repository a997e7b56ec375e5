"""The linear solvers: one Krylov method, preconditioned by factorisations or a multigrid cycle.

Every linear system is solved by FGMRES, on NumPy arrays of this rank's entries. A is the Jacobian
of the state equation, and the optimality matrix couples it with the adjoint's Aᵀ. Read
`strategy.py` first: it chooses between the factors of `direct.py` and the cycle of `multigrid.py`,
and decides when to rebuild them.

- `strategy.py`: `LinearSolver`, which chooses, keeps and replaces the preconditioner
- `krylov.py`: FGMRES in a weighted norm, and PETSc operations as functions of arrays
- `direct.py`: LU factors from MUMPS, with checks on its memory
- `memory.py`: how much memory is free
- `groups.py`: block preconditioners over the flow, the scalars and the adjoint
- `masters.py`: the extra unknown of each developed boundary
- `multigrid.py`: the cycle, which is a coarse correction and one smoothing sweep
- `layout.py`: the block structure of the matrix that a cycle inverts
- `coarse.py`: the cycle's coarse level, with linear elements on the same mesh
- `smoother.py`: the cycle's incomplete LU smoother
- `stabilisation.py`: streamline diffusion, SUPG and PSPG for the cycle's matrices
- `rows.py`: conversions between PETSc and SciPy matrices
- `presets.py`: the default PETSc options

May import: fem, flow, matrices, physics.
"""
