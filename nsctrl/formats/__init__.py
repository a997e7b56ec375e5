"""Readers of other programs' files: meshes, CAD and STL geometry, and measured vectors.

Each mesh reader gives a `RawMesh`, which `raw_mesh.py` splits into simplices, checks and slits
along inner walls. Start with `mesh_file.py`. Measured vectors come as a text table or as a binary
file's arrays, and both become a `Table` of `vectors.py`. Start with `table.py`. Many messages of
`InputError` here have no subject, since a caller puts the file's name in front.

Meshes:

- `mesh_file.py`: `read_mesh`, and the choice of a reader.
- `blocks.py`: `RawMesh`, a mesh as a file gives it, and the joining of grids.
- `cell_kinds.py`: the reference cells, and their split into simplices.
- `raw_mesh.py`: the steps from a `RawMesh` to a checked `Domain`.
- `high_order.py`: the curved geometry of cells of second or higher order.
- `gmsh.py`: the Gmsh reader.
- `exodus.py`: the Exodus reader.
- `med.py`: the MED reader.
- `netgen_vol.py`: the Netgen reader.
- `xdmf.py`: the XDMF reader.
- `vtk_files.py`: the VTK reader, for meshes and for vectors.
- `apart.py`: runs a reader in a subprocess.

Geometry:

- `cad.py`: outlines and STEP or BREP files, meshed by Netgen.
- `faces.py`: plane OpenCASCADE faces within polygons, splines and ellipses.
- `stl.py`: reads and writes STL files.
- `surface_file.py`: meshes the inside of an STL surface.

Measured vectors:

- `table.py`: `read_table`, with the choice of frames and the scaling.
- `vectors.py`: `Table`, one frame's points, velocities and flags.
- `table_header.py`: finds a text table's header, delimiter and first row.
- `table_columns.py`: recognises columns by their labels.
- `table_numbers.py`: parses a text table's rows.
- `tecplot.py`: turns Tecplot's zones into rows.
- `exporters.py`: the conventions of PIV programs and flow solvers.
- `arrays.py`: opens a binary file as named arrays.
- `array_table.py`: finds the velocity among those arrays, and makes columns of it.
- `matlab.py`: the MATLAB reader, also for PIVlab's export.

Shared, and for `nsctrl inspect`:

- `netcdf.py`: the variables of a NetCDF file.
- `text.py`: reads bytes and text, and expands patterns in file names.
- `limits.py`: the checks on size and connectedness.
- `survey.py`: finds what a file holds, without a case.
- `sides.py`: lists the parts of a domain's boundary.

May import: fem, geometry, measurements.
"""
