"""What is computed beside a solution: checks of derivatives, diagnostics, deviations and more.

The files form independent groups. `taped.py` writes the cost on a pyadjoint tape, and `gradient.py`
checks the hand-written derivatives against that, so read those two in this order. The other files
take a `Solution`, and give what a report says of it.

- `taped.py`: `reduced_functional`, the cost as a function of the controls on a pyadjoint tape
- `blocks.py`: the two pyadjoint blocks that Firedrake lacks
- `gradient.py`: `check_gradient`, by Taylor tests and comparison with pyadjoint
- `probes.py`: the test controls of that check, and the hand-written derivatives at them
- `shape_check.py`: the check of the shape gradient against pyadjoint
- `diagnostics.py`: `diagnose`, the first- and second-order optimality conditions
- `uncertainty.py`: `uncertainty`, the standard deviations of a fit to noisy vectors
- `baseline.py`: the flow without control, which a solution is compared with
- `walls.py`: the walls at rest, and the force on each
- `wall_sensitivity.py`: the cost's derivative in a normal displacement of those walls

May import: controls, costs, estimators, fem, flow, measurements, model, optimality, physics,
problem, results, solvers, transfer.
"""
