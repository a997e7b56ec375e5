"""A posteriori estimates of the error in the energy norm and in the cost.

Both estimators start from the strong residuals of the state and the adjoint. The energy estimator
is the paper's: it takes their norms, E_st, E_ad and E_ct. The goal-oriented one weights them by the
solution of a richer problem, of one degree more, and gives each reported number an error bar. Read
`estimate.py` first, and then `energy.py` or `cost.py`.

- `estimate.py`: the public `estimate` and its result, and what cells are marked by
- `residuals.py`: the strong residuals, in UFL
- `energy.py`: the paper's indicators E_st,T, E_ad,T and E_ct,T
- `relative.py`: those indicators, free of units and relative to the solution
- `cost.py`: dual-weighted residual estimates for the cost and the other numbers
- `richer.py`: the Newton step on the richer problem, which gives the weights
- `parts.py`: the weighted residuals on each cell
- `approximation.py`: the errors from curved walls, boundary values and quadrature
- `bar.py`: the error bar around an estimate
- `active_set.py`: wider bars where the active constraints are in doubt
- `caveats.py`: the sources of error that no estimate sees, in words
- `exact.py`: the true errors of a manufactured solution

May import: controls, costs, fem, flow, geometry, measurements, model, optimality, physics, problem,
results, solvers, transfer.
"""
