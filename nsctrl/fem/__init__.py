"""Finite element groundwork: cells, tags, quadrature, boundary values and sampled data.

Much of nsctrl works on NumPy arrays with a row for each cell that the rank owns. Read `cells.py`
first, then `tags.py` and `coordinates.py`. A user's data take one path: `expressions.py` checks
them, `sampling.py` evaluates them at the points of one quadrature rule of high degree, the data
rule, and `fitting.py` corrects those samples where the data jump.

- `bernstein.py`: Bernstein polynomials on the reference simplex.
- `cells.py`: meshes and Functions as arrays over cells.
- `coordinates.py`: gradient, divergence and measures, Cartesian or axisymmetric.
- `cut_cells.py`: integrals over cells in pieces, and moment fitting.
- `derived.py`: divergence, vorticity and wall shear from a velocity.
- `dirichlet.py`: the nodes with a prescribed value, and their values.
- `domain.py`: a Firedrake mesh from arrays.
- `expressions.py`: a user's numbers, tuples and regions as checked UFL.
- `facets.py`: data, nodes and normals on boundary facets.
- `fitting.py`: sampled data, corrected in the cells where they jump.
- `formula.py`: UFL evaluated by NumPy.
- `internals.py`: every use of Firedrake's and PyOP2's private names.
- `locating.py`: the cells in which given points lie.
- `maps.py`: the maps from the reference simplex to the cells.
- `pieces.py`: cells cut into simplices along the jumps of data.
- `planes.py`: the parts of a boundary that could be mirror planes.
- `point_values.py`: a field's values at given points, as a sparse matrix.
- `quadrature.py`: quadrature rules and their measures.
- `sampling.py`: data as values at the data rule's points.
- `tags.py`: the tags and names of facets and cells.
- `tetrahedron_rule.py`: the points and weights of the data rule in 3D.
- `trace_space.py`: polynomials on a part of the boundary, as short vectors.

May import: measurements.
"""
