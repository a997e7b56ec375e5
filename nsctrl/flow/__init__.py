"""A flow on one mesh, without a cost or a control: its fields, data and boundary values."""
