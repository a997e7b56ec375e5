"""The whole problem, as a user states it and on one mesh, and the checks that it can be solved.

Read `control_problem.py` first: `ControlProblem` checks a user's arguments and knows no finite
element space. `DiscreteProblem` then builds the flow, the cost terms and the controls on one mesh,
and is what the solvers and the estimators work on. `solvability.py` checks it once, before the
first solve.

- `control_problem.py`: `ControlProblem`, and the checks of its arguments
- `scenario.py`: `Scenario`, an operating point, and how it changes a problem
- `first_design.py`: the problem before optimisation, and the values of fixed quantities
- `manufactured.py`: the force and the target, as given or derived from an exact solution
- `discrete_problem.py`: `DiscreteProblem`, a problem on one mesh
- `discrete_scenarios.py`: `DiscreteScenarios`, a problem with scenarios on one mesh
- `parameters.py`: the unknowns of the actuators and the boundary controls, as one vector
- `solvability.py`: the checks that a discrete problem is well posed
- `net_flux.py`: the check that the net flux into a closed domain is zero
- `doubts.py`: warnings about input that is allowed, but may be a mistake
- `jumps.py`: the warning about a discontinuous boundary velocity

May import: controls, costs, fem, flow, geometry, measurements, model, physics.
"""
