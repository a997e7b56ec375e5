"""The equations in UFL: the fields at a point, and a file for each physical term.

A `State` holds the fields' values and gradients. A `WeakTerm` is a weak form of a state and a test
state, from which UFL derives the linearisation, the adjoint and the Hessian. A `Term` is simpler
still: a flux and a source. Here y is the velocity, p the pressure, z and r their adjoints, and T a
scalar. Read `state.py` first, and then `weak.py` and `term.py`.

- `axis.py`: the penalty that keeps a field smooth on the axis of symmetry.
- `buoyancy.py`: the force with which a scalar drives the flow.
- `equations.py`: the paper's state and adjoint equations, as integrands and strong operators.
- `navier_stokes.py`: those equations as a `WeakTerm`, with every derivative written by hand.
- `resistance.py`: the drag of a filter or a porous insert.
- `slip.py`: Nitsche's terms for slip walls and mirror planes.
- `state.py`: `State`, and the derivatives of forms and integrands in it.
- `surfaces.py`: derivatives of a velocity along a surface.
- `term.py`: `Term`, a flux and a source, and the `WeakTerm` that follows from one.
- `transport.py`: a scalar's convection, diffusion, stabilisation and Robin condition.
- `viscosity.py`: the viscous stress, and the open boundary for a viscosity that varies.
- `weak.py`: `WeakTerm`, the sum of a flow's terms, and the parts of strong residuals.
- `written.py`: users' functions of the state as UFL that can move to other meshes.

May import: fem.
"""
