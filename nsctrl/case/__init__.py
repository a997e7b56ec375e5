"""Case files and the meshes and tables that they name."""
