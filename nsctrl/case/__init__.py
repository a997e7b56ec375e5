"""Case files: from TOML, and the expressions in it, to a `ControlProblem`.

There are two stages. `reader.py` reads a file and checks it against `schema.py`, without NumPy or
Firedrake, so that a mistake is reported at once. `build.py` then makes the mesh and the problem. An
expression is parsed into a tree, checked against the case's definitions, and turned into UFL. Read
`reader.py` first, and then `build.py`.

- `reader.py`: reads a case file, applies its overrides and defaults, and checks it
- `schema.py`: every table and key, and the check on each
- `scenarios.py`: what a scenario may change, and the tables with its changes
- `syntax.py`: parses an expression into a tree
- `definitions.py`: named sub-expressions, and the limits on an expression's size
- `symbolic.py`: evaluates a tree as a float or as UFL
- `formulas.py`: expressions on one mesh, as the arguments that a problem takes
- `meshes.py`: the first mesh, from a built-in shape, a mesh file or a geometry
- `drawing.py`: an outline whose coordinates depend on parameters
- `build.py`: builds the problem, and has `load_case`
- `bundled/`: the case files that come with nsctrl

May import: controls, costs, fem, formats, geometry, measurements, model, physics, problem,
refinement, transfer.
"""
