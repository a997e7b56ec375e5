"""The results of a solve and of an adaptive run.

Read `solution.py` first. `solution_of` turns a solved optimality system into a `Solution`, whose
public attributes are for users. The package reads its private ones through the functions beside it,
such as `discrete_of`. The other files are plain records.

- `solution.py`: `Solution` and `Flow`, and the access to what a solution holds
- `fit.py`: `Fit`, the comparison of a solution with measured vectors
- `history.py`: `HistoryRow`, the figures of one level, and the names of its columns
- `route.py`: `Attempt` and `Outcome`, the record of the strategies that were tried

May import: controls, costs, fem, flow, measurements, optimality, physics, problem.
"""
