"""The verdict on a steady flow's linear stability, with an error bar on its eigenvalue.

The folder `modes` finds the eigenvalues on one mesh. Here the flow and its modes are found again at
the next degree, which gives the error bar, and on finer meshes until that bar leaves out zero. Read
`verdict.py` first, which has that loop.

- `verdict.py`: `Verdict`, and the loop that raises the degree and refines until it is settled
- `steady_flow.py`: `SteadyFlow`, which can be solved again at a higher degree or on a finer mesh
- `eigenvalue_bar.py`: the error bars of the eigenvalues
- `stability.py`: the public `stability` and its result
- `run_stability.py`: the choice among an adaptive run's levels, and the summary's record

May import: adapt, estimators, fem, flow, modes, optimality, physics, problem, refinement, results,
solvers, transfer.
"""
