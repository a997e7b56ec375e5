"""A run's results as Matplotlib figures.

`section.py` samples fields on a grid of pixels, over the domain in 2D or a slice in 3D, and
`panels.py` draws such images. Read those first. Each other picture module makes one kind of figure,
most of them from a `StoredSolution`, so that a report can be drawn again from its folder. Under
MPI, rank 0 gets a figure of fields and the other ranks get None. Nothing here uses pyplot.

- `section.py`: fields as images
- `panels.py`: one panel with a mesh, a scalar field or a vector field
- `png.py`: a figure as PNG bytes
- `solution_picture.py`: the mesh, the indicators, the flow and the body force
- `flow_picture.py`: streamlines, and the leading mode
- `scalar_picture.py`: the transported scalars
- `boundary_picture.py`: controls, velocities and wall shear along boundaries
- `shape_picture.py`: the first and the best outline
- `sensitivity_picture.py`: the cost's sensitivity to moving each wall
- `fit_picture.py`: measured vectors beside their reconstruction
- `deviation_picture.py`: the standard deviations of a reconstruction
- `eigenvalue_picture.py`: the leading eigenvalues
- `convergence_picture.py`: estimators, errors and the cost against the unknowns
- `survey_picture.py`: the boundaries or the vectors in an input file

May import: controls, fem, formats, results, storage, text, verdicts.
"""
