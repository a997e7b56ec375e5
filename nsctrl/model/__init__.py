"""The user's description of the flow: its fluid, its scalars and its boundary conditions.

The public classes here are frozen records that hold their arguments as given. `ControlProblem`
passes each to a `checked_*` function, which raises InputError or returns a copy whose data are UFL
on the problem's mesh. Nothing is discretised here. Read `boundaries.py` first, and then `flow.py`.

- `boundaries.py`: the flow's boundary conditions, `BoundaryControl`, and their checks.
- `bounds.py`: the check of a control's lower and upper bounds.
- `flow.py`: `FlowProblem`, which gathers the flow's checked data, and `ExactSolution`.
- `free_shape.py`: `FreeShape`, a wall whose form is optimised, and the region that holds it.
- `laws.py`: the checks of a viscosity and of a user's terms, which may depend on the state.
- `scalars.py`: transported scalars, their boundary conditions, and their checks.

May import: fem, measurements, physics.
"""
