"""The files of a run that programs read back."""
