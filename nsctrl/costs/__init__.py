"""The terms of the cost, and the quantities that are reported, with a file for each.

A `Quantity` is what a user gives, such as `Flux("right")`. On each mesh it makes a `CostTerm`,
which has the form and the derivatives that the solvers, the estimators and the tape ask for. The
misfit to a target is a `CostTerm` with no quantity. Read `term.py` and `quantity.py` first, and
then `flux.py` as the shortest example.

- `dissipation.py`: the quantity μ∫|∇y|².
- `enstrophy.py`: the quantity ½∫|curl y|².
- `flux.py`: the volume flux through a boundary.
- `force.py`: the fluid's force on a boundary.
- `geometric.py`: the domain's volume and centroid, and how a moving wall changes them.
- `integral.py`: the integral of a user's own formula.
- `mean_pressure.py`: the mean pressure on a boundary.
- `measurements.py`: the misfit to noisy vectors, each at its own place.
- `over_boundary.py`: the base classes for boundary integrals, and for forces from the residual.
- `over_region.py`: the base classes for integrals over a region.
- `power_loss.py`: the quantity 2μ∫|sym ∇y|².
- `quantity.py`: the base class `Quantity`, with its weight, target and bounds.
- `scalar_flux.py`: a scalar's diffusive flux through a boundary.
- `scalar_moment.py`: the linear term that gives a manufactured scalar its adjoint.
- `term.py`: the base class `CostTerm`, a term on one mesh.
- `tracking.py`: the L² misfit to a target field.

May import: fem, flow, geometry, measurements, model, physics.
"""
