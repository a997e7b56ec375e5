"""The files of a run that programs read back: checkpoints, records, tables and ParaView files.

`files.py` names every file of an output folder, and replaces one so that a failure leaves the old
one whole. Read it first. Each other module writes one kind of file, or gathers what goes into it.
Stored runs must open in every later release, so the summary and the checkpoint carry a format
number.

- `files.py`: the files' names, and atomic writing
- `records.py`: history.csv and summary.json
- `checkpoint.py`: checkpoint.h5, `load`, and what a resumed run takes from it
- `facet_labels.py`: writes a checkpoint's facet tags faster than PETSc does
- `fields.py`: a level's Functions by their stored names, and the ParaView files
- `fit_table.py`: fit.csv, with the measured and the fitted vectors
- `outlines.py`: the files of an optimised shape, and the lines of its picture

May import: adapt, analysis, controls, estimators, fem, flow, formats, geometry, matrices, problem,
results, transfer.
"""
