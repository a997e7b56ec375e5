"""Whether a steady flow is stable, with an error bar on its eigenvalue."""
