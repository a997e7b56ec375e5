"""The kinds of control on one mesh: actuators, boundary controls and the body force.

Read `control.py` first: it has the interface that the solvers, the estimators, the tape and the
output use. Actuators and boundary controls are vectors of parameters, which Newton's method solves
for. The body force is eliminated instead, since it follows from the adjoint velocity.

- `control.py`: the base classes `Control` and `ParametrisedControl`
- `actuator.py`: the public `Actuator`, its checks, and an actuator on the flow
- `scalar_actuator.py`: an actuator on a scalar
- `boundary.py`: a field that is added to a boundary's velocity or traction
- `body_force/`: the distributed force, with a file for each scheme

May import: fem, flow, model, physics.
"""
