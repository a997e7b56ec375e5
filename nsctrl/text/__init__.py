"""A run's results in words, for the terminal and the report.

Most of these functions read only a run's summary and history, so a stored run reads as a fresh one
does. A few make the summary's entries from a solution. They return plain text, and print nothing.
Read `answer.py` first.

- `answer.py`: the headline, and the table of results without and with control
- `digits.py`: a number to the digits that its error bar supports
- `accuracy_text.py`: whether the accuracy was reached, and what to change if not
- `constraint_text.py`: which constraints are active, and what each costs
- `stability_text.py`: the verdict on stability
- `fit_text.py`: the figures of a fit to measured vectors
- `description.py`: a problem that was given in Python, as the tables of a case
- `survey_text.py`: what a mesh, a geometry or a file of vectors holds

May import: adapt, costs, estimators, formats, geometry, measurements, physics, problem, results,
storage.
"""
