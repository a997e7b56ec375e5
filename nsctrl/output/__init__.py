"""The output folder of a run, its findings and its report."""
