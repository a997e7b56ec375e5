"""Measured velocities as arrays: their interpolation, their noise and their outliers.

Start with `measured.py`. A `MeasuredTarget` without a noise is interpolated to a field. One with a
noise is pointwise: each vector counts at its own place, and has a correlation and a test for
outliers. All of this is NumPy and SciPy on whole arrays, with no mesh and no MPI.

- `measured.py`: `MeasuredTarget`, and what the rest of the package asks of one.
- `rows.py`: checks, counts and averages the rows of points and velocities.
- `interpolation.py`: linear interpolation on a grid or between scattered points.
- `correlation.py`: the noise that neighbouring vectors share.
- `outliers.py`: the median test for wild vectors.

May import: no other folder.
"""
