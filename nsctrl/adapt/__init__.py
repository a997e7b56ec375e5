"""The adaptive loop: solve, estimate, mark and refine, until a stopping rule is met.

Read `loop.py` first. For each level it calls `approach.py` to solve, which may refine the mesh on
the way, and `stopping.py` to decide whether to go on. After the last level it logs the warnings of
`remarks.py`.

- `loop.py`: `solve_adaptive`, its result, and the rows of the history
- `approach.py`: the solve of one level, by continuation in the viscosity and refinement in turn
- `stopping.py`: the stopping rules, and the status of a run
- `remarks.py`: the warnings about the last level's solution

May import: costs, estimators, fem, flow, geometry, problem, refinement, results, solvers, transfer.
"""
