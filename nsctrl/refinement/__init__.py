"""Mark a mesh's cells, split them, and share the result among the ranks."""
