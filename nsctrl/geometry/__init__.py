"""Curved domains: their shape, the repair of folded cells, and meshes that follow the shape.

A curved domain is the image of a straight-sided mesh, the flat mesh, under a piecewise polynomial
map, its `Shape`. Each curved mesh keeps a `Chart`, which holds both. Read `shape.py` first, and
then `chart.py`. Shape optimisation moves the domain, by a few parameters or as a free shape.

- `shape.py`: the map from flat to curved cells, and the test for folded cells
- `chart.py`: a mesh's shape and flat mesh, and the curved meshes that they give
- `from_netgen.py`: the shape of a Netgen mesh's geometry
- `untangle.py`: the repair of cells that a curved wall folds
- `moments.py`: integrals of polynomials over the exact domain
- `curves.py`: the edges of a plane domain as Chebyshev series
- `parametric.py`: a plane domain with free parameters, and the gaps between its edges
- `motion.py`: a plane mesh that moves with its edges
- `independent.py`: the choice of mesh changes that do not conflict
- `free_form/`: the moves of a free shape's wall, and the meshes that follow it
- `surfaces/`: from a triangulated surface to a curved mesh of its inside

May import: fem.
"""
