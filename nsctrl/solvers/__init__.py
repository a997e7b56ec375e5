"""The nonlinear solvers, which find a flow or an optimum on one mesh.

Read `solve.py` first, and then `strategies.py`. A solve is a nest of loops. From the outside in,
they are `constraints.py`, then `design.py` or `free_design.py`, `choosing.py`, `branch.py` and
`strategies.py`. A loop that a problem does not need runs once. The equations are in `optimality/`,
and the linear solvers in `linear/`.

- `solve.py`: the entry points `solve` and `solve_flow`, and `solve_discrete` for one level.
- `constraints.py`: the augmented Lagrangian loop for constraints on quantities.
- `design.py`: the trust-region loop over the geometry's parameters.
- `free_design.py`: the trust-region loop over a free shape.
- `choosing.py`: the loop that chooses α, the viscosity and the outliers from the data.
- `branch.py`: the move from an unstable steady flow to a stable one.
- `strategies.py`: the ordered list of strategies, and the loop that tries them.
- `search.py`: the record of progress that the strategies share.
- `newton.py`: inexact Newton with a line search, for any equations.
- `continuation.py`: continuation in the viscosity or in α, and solves of the flow alone.
- `gauss_newton.py`: Gauss–Newton steps that start a fit to measured vectors.
- `proximal.py`: the proximal point method for the body force.
- `descent.py`: damped Newton steps for amplitudes and boundary controls, and the test for saddles.
- `projected_gradient.py`: projected gradient for the body force.
- `scope.py`: the context that sets PETSc's options and frees the factorisations.

May import: costs, fem, flow, geometry, linear, measurements, modes, optimality, physics, problem,
results, transfer.
"""
