"""The adaptive loop: marking, refinement and transfer between meshes."""
