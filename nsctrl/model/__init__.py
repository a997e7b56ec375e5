"""What a user says of the flow: its fluid, its scalars and its boundary conditions."""
