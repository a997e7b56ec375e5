"""Several operating points under the same controls, as one system for Newton's method.

Each scenario has an `OptimalitySystem` of its own, which is a member of the whole. Read `system.py`
first: it stacks their states and their adjoints over one border. The lead is the member whose cost
a control moves most. Only its Jacobian has the body force's block, and the preconditioner starts
with it.

- `system.py`: `ScenarioSystem`, and the choice of a problem's system
- `border.py`: the shared border, and the maps between the members' vectors and the whole's
- `matrix.py`: the Jacobian of the whole, as a product with vectors
- `solver.py`: its linear solves and their preconditioner
- `whole.py`: all the members' Jacobians as one matrix, to be factored

May import: controls, costs, flow, linear, matrices, physics, problem.
"""
