"""The kinds of control: one file, or one folder, each."""
