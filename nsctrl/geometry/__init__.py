"""Curved domains: their shape, the repair of folded cells, and meshes that follow the shape."""
