"""A flow on one mesh, without a cost or a control: its fields, data and boundary values.

Read `discrete_flow.py` first. Its `DiscreteFlow` takes a `FlowProblem` of `model/`, and puts
together the spaces, the boundary values, the physical terms and the list of unknowns. It holds no
solution: `FlowFields` holds values, and `optimality/` makes equations of them.

- `discrete_flow.py`: the discretised flow, which joins the parts below.
- `spaces.py`: the Taylor–Hood spaces, the measures and the domain's sizes.
- `unknowns.py`: the list of named fields, and the layout of their vector.
- `terms.py`: the list of physical terms in the weak form.
- `flow_fields.py`: values of the fields as one vector, and the norm of Newton's method.
- `loads.py`: linear forms, assembled into such vectors.
- `discrete_boundary.py`: the velocity's boundary conditions, as nodal values and tractions.
- `profiles.py`: the uniform or developed velocity profile that carries a flow rate.
- `developed.py`: the extra unknown of a boundary with a mean pressure and a developed profile.
- `measured_boundary.py`: boundary velocities that are fitted to measured vectors.
- `slip_wall.py`: the normal, the curvature and the penalty of a slip wall.
- `discrete_scalar.py`: a transported scalar's boundary conditions and source.
- `manufactured.py`: the sources and tractions that an exact solution needs.
- `scales.py`: the typical speed, viscosity and scalar ranges, estimated from the data.
- `resolution.py`: whether the mesh resolves a solved flow, and that flow's Reynolds number.
- `open_inflow.py`: the diagnosis of fluid that enters by an open boundary.
- `guess.py`: the initial guess of a solve.
- `choices.py`: what the loops outside Newton's method decide.

May import: fem, measurements, model, physics.
"""
