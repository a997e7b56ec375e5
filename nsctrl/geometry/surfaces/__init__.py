"""Surfaces of flat triangles, as scans and STL files have them: closed, remeshed and filled.

Loose triangles are closed into a `Surface`, whose creases divide it into smooth patches. That is
remeshed to a size field, curved back onto the given triangles, and filled with tetrahedra. Read
`surface.py` first, and then `solid.py`, which runs these steps on a closed surface.

The surfaces are plain arrays on one rank. Netgen's own mesher of STL surfaces is not used, since it
cannot keep a border between two named parts that join smoothly.

- `surface.py`: a closed surface, with its edges, creases and patches
- `closing.py`: welding and orienting loose triangles, and capping open ends
- `sizes.py`: the size field that curvature and narrow passages ask for
- `projection.py`: nearest points on a surface, and rays that meet it
- `remeshing.py`: even triangles of a given size
- `crossings.py`: the test for self-intersection
- `solid.py`: a curved tetrahedral mesh of a surface's inside

May import: fem.
"""
