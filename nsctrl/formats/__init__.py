"""Other programs' files: meshes, geometry and tables."""
