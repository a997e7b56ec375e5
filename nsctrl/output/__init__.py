"""A run's output folder and its report.

`RunFolder` in `folder.py` writes each level as it is finished. Read it first. At the end it asks
`findings.py` for all that needs a further solve, and then calls `report.py`, which reads only what
is stored. So a report can be made again from the folder alone.

- `folder.py`: writes a run's folder, and resumes from it
- `findings.py`: the flow without control, stability, standard deviations and diagnostics
- `report.py`: draws the pictures of stored runs, and writes them with the page
- `page.py`: the HTML of report.html
- `saving.py`: the public `save` and `plot`

May import: adapt, analysis, case, flow, formats, measurements, optimality, pictures, problem,
results, storage, text, transfer, verdicts.
"""
