"""A wall that may take any form: how it can move, what stops it, and the mesh that follows it.

A `WholeMesh` holds the mesh as arrays, and a `Wall` is the part of its boundary that may move. A
move is a cubic displacement of the wall. A `Basis` spans the moves with a few modes, and its
`Detail` says how fine they are. `Clearance` bounds a move, and `Deformation` carries it into the
mesh, until that is so distorted that Netgen makes a new one. Read `wall.py` first, and then
`basis.py`.

Every rank holds the whole mesh here and does the same work, which is small beside a solve.

- `state.py`: what a run keeps of its free shape from step to step
- `whole_mesh.py`: the cells and the boundary as arrays, alike on every rank
- `wall.py`: the facets that may move, their nodes, and integrals over them
- `basis.py`: the base class of the bases for a wall's moves
- `splines.py`: the basis in 2D, of cubic splines
- `harmonics.py`: the basis in 3D, of the wall's Laplace–Beltrami eigenfunctions
- `clearance.py`: linear constraints that keep the wall from touching a boundary
- `deformation.py`: the elastic motion of the mesh with its wall
- `blending.py`: the extension of curved facets into their cells
- `new_mesh.py`: the result of remeshing, and its conversion to a Firedrake mesh
- `plane_remeshing.py`: remeshing in 2D
- `edges.py`: a plane boundary as a few long curves, for Netgen and for CAD
- `solid_remeshing.py`: remeshing in 3D
- `even_wall.py`: new facets for a distorted wall in 3D
- `filling.py`: Netgen's tetrahedra inside given triangles
- `deepening.py`: the repair of tetrahedra that are too flat for a curved wall
- `surface.py`: a 3D boundary as small triangles and plane sections, for output

May import: fem.
"""
