"""Linear stability on one mesh: a steady flow's perturbations, and the fastest growing of them.

Read `pencil.py` first, which sets up the eigenproblem for one symmetry class. `rightmost.py` finds
its rightmost eigenvalues by shift-and-invert Arnoldi, and knows nothing of flows.
`perturbations.py` runs that search over every class, and is what other folders call.

- `arnoldi.py`: Arnoldi's method with Krylov–Schur restarts.
- `azimuthal.py`: perturbations of an axisymmetric flow that vary round the axis.
- `damping.py`: the damping of modes that the cells cannot resolve.
- `mirrors.py`: mirror planes, and the boundary conditions of odd perturbations.
- `pencil.py`: the generalised eigenproblem, and its shifted solves.
- `perturbations.py`: the leading modes over all parities and wavenumbers.
- `rightmost.py`: the search for the rightmost eigenvalues, and the left eigenvectors.

May import: fem, flow, linear, matrices, model, physics.
"""
