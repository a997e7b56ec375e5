"""The optimality conditions as equations for Newton's method, and the derivatives of their optimum.

Read `system.py` first. It joins the state and the adjoint equation with the border: the controls'
parameters and the multipliers. Vectors are NumPy arrays of this rank's entries. A reaction is a
residual that keeps its Dirichlet rows, and a response is the first-order change of the optimum when
the problem is perturbed. The later files take such responses from the Newton matrix, for the fit to
data and for the shape.

- `state.py`: the state equation, and its groups of fields
- `controlled_flow.py`: the state under given controls, with its cost and quantities
- `adjoint.py`: the adjoint equation
- `system.py`: the state, the adjoint and the controls as one system
- `border/`: the parameters and multipliers, and the Newton step with their bounds
- `scenarios/`: several operating points as one system
- `reduced_hessian.py`: the cost's Hessian in the controls, and its least eigenvalue
- `sensitivity.py`: the optimum's response to the measured data, to α and to the viscosity
- `posterior.py`: the covariance of a fit to noisy data
- `shape_model.py`: the base class of the quadratic models of the cost in the shape
- `parameter_model.py`: that model for a geometry's parameters
- `wall_model.py`: that model for a free wall
- `wall_derivatives.py`: the derivatives in a free wall's modes
- `shape_lagrangian.py`: the Lagrangian as a form, for UFL's shape derivative
- `feasibility.py`: the correction of a free wall onto its geometric constraints
- `quadratic.py`: small convex quadratic programs

May import: controls, costs, fem, flow, geometry, linear, matrices, measurements, physics,
problem, transfer.
"""
