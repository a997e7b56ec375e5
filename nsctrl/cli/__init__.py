"""The command line, `nsctrl`, and what it shows in the terminal.

Start with `main.py`, which parses the arguments, reads the case and only then imports the module
that does the work. It and `process.py` must not import NumPy or Firedrake at the top, so that help
and errors in a case file are instant.

- `main.py`: the arguments, the command `init`, and the exit status.
- `commands.py`: the commands `run`, `check` and `report`.
- `inspection.py`: the command `inspect`.
- `terminal.py`: the table of levels, the warnings and the progress line.
- `closing.py`: the summary that a run prints at its end.
- `process.py`: the MPI rank, the signals, and the late import of Firedrake.

May import: adapt, analysis, case, fem, flow, formats, measurements, output, pictures, results,
solvers, storage, text.
"""
