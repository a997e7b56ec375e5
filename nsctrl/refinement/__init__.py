"""Mark a mesh's cells, split them, and share the result among the ranks.

`marking.py` turns error indicators into a mask of cells. Read `refinement.py` first: its
`Refinement` takes that mask, has the straight mesh split by longest-edge bisection, and then
balances and curves the result. There is no mesh hierarchy: each fine cell only knows its parent.

- `marking.py`: Dörfler, maximum and uniform marking.
- `refinement.py`: one refinement of a mesh, with each new cell's parent.
- `sharing.py`: the exchange of values on DMPlex points between ranks.
- `tetrahedra.py`: the bisection of tetrahedra, in NumPy.
- `triangles.py`: the bisection of triangles, by PETSc.

May import: fem, geometry.
"""
